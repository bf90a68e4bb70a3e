import { describe, expect, onTestFinished, test } from 'vitest'
import { hasPgBouncer, startPgBouncer } from '../harness/pgbouncer.js'
import {
  blockFor,
  connect,
  errorOf,
  isOnReplica,
  nodeStatus,
  ownCluster,
  portOf,
  recordingLogger,
  startLoad,
  until,
  untilRunning,
} from '../support/index.js'
import { atOnce, find, insert, openConnections, staleIn, write, writeAndRead } from './items.js'

test('a replica that stalled while the process was frozen gets no reads after the thaw', async () => {
  const { primary, replicas } = await ownCluster({ replicas: 1 })
  const sql = connect({ primary, replicas }, { max_lag: 0.5, health: { interval: 0.2 } })
  await until(() => isOnReplica(sql))
  await replicas[0].pauseReplay()
  const elsewhere = primary.admin`insert into items (name) select pg_sleep(0.3)`.execute()
  await untilRunning(primary, 'pg_sleep(0.3)')
  blockFor(1500)
  expect(staleIn(await atOnce(4, () => find(sql, 1)))).toEqual([])
  await Promise.all([elsewhere, sql.cluster.ping()])
  expect(nodeStatus(sql, 'replica1').lag).toBeGreaterThan(1)
  expect(await isOnReplica(sql)).toBe(false)
})

test.runIf(hasPgBouncer).each(['idle', 'busy'])(
  'a proof is void once a standby behind PgBouncer has crashed and gone back, for a client that is %s',
  async (state) => {
    const own = await ownCluster({ replicas: 1 })
    const [replica] = own.replicas
    await own.primary.admin`checkpoint`
    await own.caughtUp()
    await replica.admin`checkpoint`
    const pooler = await startPgBouncer(replica)
    onTestFinished(pooler.close)
    const sql = connect(own, { replicas: [pooler.url], prepare: false, max_lag: 600, health: { interval: 30 } })
    const id = await insert(sql)
    await until(async () => (await find(sql, id)).port === replica.port)
    // Replay starts again from before the insert, and then stops short of its commit.
    await replica.delayReplay(600_000)
    const answers = []
    const load = startLoad(async () => answers.push(await find(sql, id)), state === 'busy' ? 4 : 0)
    await replica.crashBackend()
    await until(async () => !(await find(replica.admin, id)).found)
    await until(
      async () =>
        (await portOf(connect(own, { replicas: [pooler.url], prepare: false, consistency: 'eventual' }))) ===
        replica.port,
    )
    answers.push(...(await atOnce(4, () => find(sql, id))))
    await load.stop()
    expect([staleIn(answers), load.errors]).toEqual([[], []])
  },
)

test.runIf(hasPgBouncer)(
  'slow reads that fill a pooler run once, and quick ones behind it go mostly unchecked',
  async () => {
    const own = await ownCluster({ replicas: 1, settings: { log_statement: 'all' } })
    const [replica] = own.replicas
    const pooler = await startPgBouncer(replica, { default_pool_size: 2 })
    onTestFinished(pooler.close)
    const sql = connect(own, { replicas: [pooler.url], prepare: false, wait_for: 'all' })
    const id = await insert(sql)
    await until(async () => (await openConnections(sql, 2)).has(replica.port))
    await until(async () => {
      const log = replica.watchLog()
      for (let read = 0; read < 50; read++) await find(sql, id)
      return (log().match(/replay_lsn/g)?.length ?? 0) < 25
    })
    const log = replica.watchLog()
    await find(sql, id)
    await atOnce(2, () => sql`select pg_sleep(0.3) from items`)
    expect(log().match(/pg_sleep\(0.3\)/g)).toHaveLength(2)
  },
)

describe('a standby of a fork', () => {
  async function forked() {
    const own = await ownCluster({ replicas: 0 })
    await own.primary.stop()
    const [fork, standby] = [await own.add('fork', own.primary.folder), await own.add('standby', own.primary.folder)]
    await standby.follow(fork)
    await Promise.all(own.servers.map((server) => server.start()))
    const fill = async (server, rows: number) => {
      await server.admin`insert into items (id) select -nextval('items_id_seq') from generate_series(1, ${rows}::int)`
      await standby.catchUpWith(fork)
    }
    const logger = recordingLogger()
    const open = (options = {}) =>
      connect({ primary: own.primary, replicas: [standby] }, { logger, health: { interval: 0.1 }, ...options })
    const warnings = () => logger.lines.filter(({ message }) => message.includes('fork'))
    return { primary: own.primary, fork, fill, open, warnings }
  }

  test('that is ahead is never used, even once the primary has passed it, and one warning says why', async () => {
    const { primary, fork, fill, open, warnings } = await forked()
    await fill(fork, 2000)
    const [sql, strong] = [open(), open({ consistency: 'strong', logger: recordingLogger() })]
    expect(await isOnReplica(sql)).toBe(false)
    expect(staleIn([...(await writeAndRead(sql, 2)), ...(await writeAndRead(sql, 2, strong))])).toEqual([])
    await fill(primary, 4000)
    await sql.cluster.ping()
    expect(await sql.with({ consistency: 'eventual' }, () => isOnReplica(sql))).toBe(false)
    expect(warnings()).toMatchObject([{ level: 'warn', message: expect.stringContaining('standby gets no reads') }])
    expect(nodeStatus(sql, 'standby').error).toContain('fork')
  })

  test('that starts out level proves nothing by passing a write', async () => {
    const { fork, fill, open } = await forked()
    const sql = open({ max_lag: 600, health: { interval: 30 } })
    await sql.cluster.ping()
    const id = await insert(sql)
    await sql.token()
    await fill(fork, 200)
    expect(staleIn(await atOnce(4, () => find(sql, id)))).toEqual([])
  })

  test('that is always behind proves nothing by passing a write', async () => {
    const { primary, fork, fill, open } = await forked()
    await fill(primary, 500)
    const sql = open({ max_lag: 600, wait_for: 'all' })
    const id = await insert(sql)
    await sql.token()
    await fill(primary, 8000)
    await fill(fork, 2000)
    await sql.cluster.ping()
    expect(staleIn(await atOnce(4, () => find(sql, id)))).toEqual([])
  })
})

describe('a replica that is promoted beside a healthy primary', () => {
  async function detach() {
    const own = await ownCluster({ replicas: 1 })
    const options = { failover_timeout: 0.5, logger: recordingLogger(), health: { interval: 0.1 } }
    const sql = connect(own, options)
    await write(sql)
    await own.caughtUp()
    await sql.cluster.ping()
    await own.replicas[0].promote()
    await until(() => nodeStatus(sql, 'replica1').error?.includes('timeline 2') && sql.cluster.nodes('primary').length)
    return { own, sql }
  }

  test('never takes over once the primary has taken a write, even from another client', async () => {
    const { own, sql } = await detach()
    await write(own.primary.admin)
    await until(() => nodeStatus(sql, 'replica1').error?.includes('lacks writes'))
    await own.primary.kill()
    await until(() => !nodeStatus(sql, 'primary').alive)
    expect(await errorOf(write(sql))).toMatchObject({
      code: 'NO_PRIMARY',
      message: expect.stringMatching('lacks writes'),
    })
    await own.primary.start()
    await sql.cluster.waitFor('primary')
    expect(await write(sql)).toBe(own.primary.port)
  })

  test('takes over where it lacks nothing', async () => {
    const { own, sql } = await detach()
    await own.primary.kill()
    await until(() => sql.cluster.nodes('primary')[0].name === 'replica1')
    expect(await write(sql)).toBe(own.replicas[0].port)
  })
})
