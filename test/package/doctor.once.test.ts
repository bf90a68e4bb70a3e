import { describe, expect, onTestFinished, test } from 'vitest'
import { doctor } from '../../src/integrations/cli/doctor/doctor.js'
import { formatReport } from '../../src/integrations/cli/doctor/format.js'
import { loadDriver } from '../../src/integrations/cli/driver.js'
import { hasPgBouncer, startPgBouncer } from '../harness/pgbouncer.js'
import { freePort } from '../harness/ports.js'
import { hasRedis, startRedis } from '../harness/redis.js'
import { startRelay } from '../harness/relay.js'
import { LOGIN, urlFor } from '../harness/server.js'
import { ITEMS, ownCluster, relayTo, sharedCluster, until } from '../support/index.js'

const SOUND = { hot_standby_feedback: 'on' }
const cluster = sharedCluster({ replicas: 2, schema: ITEMS, settings: { ...SOUND, log_statement: 'mod' } })

const urlsOf = (...nodes) => nodes.map((node) => node.url ?? node)

describe.each(['postgres', 'pg'] as const)('doctor, on %s,', (driverName) => {
  /** Each section's findings, as `level check`. No report may hold the password. */
  async function check(nodes, options = {}) {
    const report = await doctor(await loadDriver([driverName]), urlsOf(...nodes), options)
    const text = formatReport(report)
    expect(text + JSON.stringify(report)).not.toMatch(/p4ss|wrong-secret/)
    const found = report.sections.map(({ findings }) => findings.map(({ level, check }) => `${level} ${check}`))
    expect(report.sound).toBe(!found.flat().some((finding) => finding.startsWith('problem')))
    return { found, text: text.replace(/\s+/g, ' ') }
  }

  test('finds nothing wrong with a sound cluster, and changes nothing in it', async () => {
    const log = cluster.primary.watchLog()
    const { found, text } = await check([
      cluster.primary,
      cluster.replicas[0],
      `postgres://127.0.0.1:${cluster.replicas[1].port}`,
    ])
    expect(found).toEqual([[], [], []])
    expect(text).toMatch(
      /primary, PostgreSQL \d+\S*, database app, role app ok .* replica, .* caught up ok .*is sound: 0 problems/,
    )
    expect(log()).not.toContain('LOG:  statement')
  })

  test('says why a node cannot be reached', async () => {
    const { url } = cluster.replicas[0]
    const { found, text } = await check([
      cluster.primary,
      urlFor(await freePort()),
      url.replace(encodeURIComponent(LOGIN.password), 'wrong-secret'),
      cluster.replicas[1].url.replace(/app$/, 'absent'),
    ])
    expect(found).toEqual([[], ...Array(3).fill(['problem reachable'])])
    expect(text).toMatch(/Start the server.*Correct the user and the password.*Correct the database's name/)
  })

  test('finds the wrong database, the primary given twice, swapped URLs and a missing node', async () => {
    const [primary, replica] = cluster.servers
    const found = async (...nodes) => (await check(nodes)).found
    expect(await found(primary, replica.url.replace(/app$/, 'postgres'))).toEqual([[], ['problem same-database']])
    expect(await found(primary, await relayTo(primary))).toEqual([[], ['problem is-primary']])
    expect(await found(replica, primary)).toEqual([[], [], ['problem first-is-primary']])
    expect(await found(replica)).toEqual([[], ['problem no-primary']])
    expect(await found(primary)).toEqual([[], ['warning no-replica']])
  })

  test('notices an address that leads to several servers', async () => {
    const reader = await startRelay(cluster.servers)
    onTestFinished(() => reader.close())
    expect((await check([cluster.primary, reader])).found).toEqual([[], ['warning shared-address']])
  })

  test.runIf(hasPgBouncer)('notices a pooler', async () => {
    const pooler = await startPgBouncer(cluster.replicas[0])
    onTestFinished(() => pooler.close())
    expect((await check([cluster.primary, pooler], { prepare: false })).found).toEqual([[], ['warning pooler']])
  })
})

describe('doctor', () => {
  async function check(nodes, options = {}) {
    const { sections } = await doctor(await loadDriver(), urlsOf(...nodes), options)
    return sections.map(({ findings }) => findings.map(({ level, check }) => `${level} ${check}`))
  }

  test('tells a paused, a cut off, a delayed, a blocked, a silent and a promoted standby apart', async () => {
    const own = await ownCluster({ replicas: 5, settings: SOUND })
    const [paused, cutOff, delayed, blocked, promoted] = own.replicas
    const [silent, hangsUp] = [await relayTo(paused), await relayTo(paused)]
    silent.silence()
    hangsUp.hangUp()
    await Promise.all([paused.pauseReplay(), cutOff.follow({ port: await freePort() }), delayed.delayReplay(60_000)])
    await promoted.promote()
    const reader = await blocked.admin.reserve()
    await reader.unsafe('begin; table items')
    await own.primary.admin`alter table items add column more int`
    await until(async () => (await cutOff.admin`table pg_stat_wal_receiver`).length === 0)

    expect(await check([...own.servers, silent, hangsUp], { max_lag: 1 })).toEqual([
      [],
      ['problem paused'],
      ['problem streaming'],
      ['problem apply-delay'],
      ['problem lag'],
      ['problem split-brain'],
      ['problem reachable'],
      ['problem reachable'],
    ])
  })

  test('only warns of a first URL that a failover has made a standby', async () => {
    const own = await ownCluster({ replicas: 2, settings: SOUND })
    const [old, heir, follower] = own.servers
    await old.stop()
    await heir.promote()
    await follower.follow(heir)
    await heir.admin`insert into items default values`
    await follower.catchUpWith(heir)
    expect(await check([follower, heir])).toEqual([[], [], ['warning first-is-primary']])
  })

  test('finds settings and rights that would fail reads or change their answers', async () => {
    const own = await ownCluster({ replicas: 3 })
    const [primary, byDefault, different, serializable] = own.servers
    await primary.admin.unsafe("create role reader login password 'reader'")
    await own.caughtUp()
    await different.set({ ...SOUND, TimeZone: 'Asia/Tokyo', statement_timeout: '30s' })
    await serializable.stop()
    serializable.configure({ default_transaction_isolation: 'serializable' })
    await serializable.start()
    const asReader = `postgres://reader:reader@127.0.0.1:${byDefault.port}`
    expect(await check([primary, asReader, different, serializable])).toEqual([
      [],
      ['problem rights', 'warning cancels-reads'],
      ['warning same-settings', 'warning cancels-reads'],
      ['problem reachable'],
    ])

    await primary.admin.unsafe(`grant select on items to reader; revoke select on pg_rewrite from public;
      alter role app set default_transaction_read_only = on`)
    await byDefault.catchUpWith(primary)
    expect(await check([primary, asReader])).toEqual([
      ['problem rights', 'problem read-only'],
      ['problem rights', 'warning cancels-reads', 'warning same-role'],
    ])
  })

  test.runIf(hasRedis)('checks the write log, and says what to cure in Redis', async () => {
    const redis = await startRedis()
    onTestFinished(() => redis.stop())
    async function cureFor(write_log: string) {
      const report = await doctor(await loadDriver(), [cluster.primary.url], { write_log })
      expect(JSON.stringify(report)).not.toContain('s3cret')
      const { findings } = report.sections.find(({ summary }) => summary === 'write log')
      expect(report.sound).toBe(findings.length === 0)
      return findings[0]?.cure
    }
    expect(await cureFor(redis.url)).toBeUndefined()
    expect(await cureFor(`redis://127.0.0.1:${await freePort()}`)).toMatch(/^Start Redis/)
    expect(await cureFor(redis.url.replace('//', '//nobody:s3cret@'))).toMatch(/^Give the user/)
    await redis.command('ACL', 'SETUSER', 'limited', 'on', '>s3cret', '~*', '+@all', '-@scripting')
    expect(await cureFor(redis.url.replace('//', '//limited:s3cret@'))).toMatch(/^Let the user run scripts/)
    await redis.command('REPLICAOF', '127.0.0.1', await freePort())
    expect(await cureFor(redis.url)).toMatch(/^Give the address of Redis's primary/)
  })

  test('is content where the WAL functions are refused, as on Aurora', async () => {
    const own = await ownCluster({ replicas: 1, settings: SOUND })
    await own.primary.admin.unsafe(`revoke execute on function pg_last_wal_replay_lsn, pg_current_wal_flush_lsn,
      pg_current_wal_insert_lsn, pg_current_wal_lsn, pg_stat_get_wal_receiver from public`)
    await own.caughtUp()
    expect(await check(own.servers)).toEqual([[], []])
  })

  test('finds a standby of another cluster, and one of a copy of the primary', async () => {
    const [stranger, copy] = await Promise.all([
      ownCluster({ replicas: 1, settings: SOUND, template: undefined }),
      ownCluster({ replicas: 1, settings: SOUND }),
    ])
    expect(await check([cluster.primary, stranger.replicas[0]])).toEqual([[], ['problem same-cluster']])
    await copy.primary.admin`insert into items select generate_series(1, 10000)`
    await copy.caughtUp()
    expect(await check([cluster.primary, copy.replicas[0]])).toEqual([[], ['problem usable']])
  })
})
