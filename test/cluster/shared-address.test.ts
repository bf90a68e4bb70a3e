import { afterEach, describe, expect, onTestFinished, test } from 'vitest'
import { hasPgBouncer, startPgBouncer } from '../harness/pgbouncer.js'
import {
  connect,
  errorOf,
  everyNodeUp,
  ITEMS,
  ownCluster,
  portOf,
  recordingLogger,
  relayTo,
  sharedCluster,
  startLoad,
  until,
} from '../support/index.js'
import {
  atOnce,
  find,
  insert,
  openConnections,
  resumeAll,
  shareOf,
  staleIn,
  untilReaching,
  write,
  writeAndRead,
} from './items.js'

const cluster = sharedCluster({ schema: ITEMS, settings: { log_statement: 'all' } })

afterEach(() => resumeAll(cluster))

describe('an address that leads to several servers', () => {
  test('gives no stale read, with no option set, where one standby is 300 ms behind', async () => {
    const [current, late] = cluster.replicas
    await late.delayReplay(300)
    onTestFinished(() => late.delayReplay(0))
    const sql = connect(cluster, { replicas: [(await relayTo([current, late])).url] })
    expect(staleIn(await writeAndRead(sql, 15))).toEqual([])
    await until(async () => shareOf(await writeAndRead(sql, 1), current) > 0)
  })

  test('may include the primary and a paused standby', async () => {
    const [primary, paused] = cluster.servers
    const replicas = [{ url: (await relayTo([primary, paused])).url, balanced: true }]
    const [sql, strong] = [connect(cluster, { replicas }), connect(cluster, { replicas, consistency: 'strong' })]
    await untilReaching(sql, primary, paused)
    await paused.pauseReplay()
    expect(staleIn([...(await writeAndRead(sql, 5)), ...(await writeAndRead(sql, 5, strong))])).toEqual([])
    const count = async () => (await primary.admin`select from items`).length
    const before = await count()
    await atOnce(4, () => errorOf(insert(sql.replica)))
    expect(await count()).toBe(before)
  })

  test.each([true, false])('takes nine reads in ten under steady writes, with balanced: %s', async (balanced) => {
    const sql = connect(cluster, {
      replicas: [{ url: (await relayTo(cluster.replicas)).url, balanced }],
      max_wait: 0.2,
    })
    await untilReaching(sql, ...cluster.replicas)
    const load = startLoad(() => insert(sql), 1)
    const answers = await writeAndRead(sql, 40)
    await load.stop()
    expect(staleIn(answers)).toEqual([])
    expect(shareOf(answers, ...cluster.replicas)).toBeGreaterThanOrEqual(0.9)
  })

  test('holds tokens, sessions, read-only transactions and max_lag for the server that the probe does not see', async () => {
    const [current, paused] = cluster.replicas
    const options = { replicas: [(await relayTo([current, paused])).url], max_lag: 0.5, health: { interval: 0.1 } }
    const [sql, writer] = [connect(cluster, options), connect(cluster)]
    await untilReaching(sql, current, paused)
    await paused.pauseReplay()
    const [id, after] = [await insert(writer), await writer.token()]
    await current.catchUpWith(cluster.primary)
    const inTransaction = () => sql.replica.begin((tx) => find(tx, id))
    expect(staleIn(await atOnce(8, () => sql.session({ after }, () => find(sql, id))))).toEqual([])
    await until(async () => (await sql.session({ after }, inTransaction)).port === current.port)
    for (const { value } of await Promise.allSettled([1, 2, 3, 4].map(() => sql.session({ after }, inTransaction))))
      expect(value?.found).not.toBe(false)

    const history = () =>
      sql.session(async () => [await find(sql, id), await find(sql, id), await find(sql, id), await find(sql, id)])
    for (const answers of await atOnce(8, history))
      expect(answers.map(({ found }) => Number(found)).join('')).toMatch(/^0*1*$/)

    const eventual = () => sql.with({ consistency: 'eventual' }, () => openConnections(sql, 6))
    await until(async () => !(await eventual()).has(paused.port) && !(await eventual()).has(paused.port))
    await until(async () => (await eventual()).has(current.port))
  })

  test('is dialled again where the pool has only reached a standby that is behind', async () => {
    const [current, paused] = cluster.replicas
    const relay = await relayTo(current)
    const sql = connect(cluster, { replicas: [{ url: relay.url, balanced: true }], max: 2 })
    await everyNodeUp(sql)
    relay.retarget(paused)
    expect(await openConnections(sql, 2)).toEqual(new Set([paused.port]))
    await paused.pauseReplay()
    relay.retarget(current)
    const id = await insert(sql)
    await until(async () => (await find(sql, id)).port === current.port)
  })

  test.runIf(hasPgBouncer)('is safe behind a transaction pooler, once it is marked', async () => {
    const [current, paused] = cluster.replicas
    const pooler = await startPgBouncer(await relayTo([current, paused]))
    onTestFinished(pooler.close)
    const sql = connect(cluster, { replicas: [{ url: pooler.url, balanced: true }], prepare: false })
    await untilReaching(sql, current, paused)
    await paused.pauseReplay()
    expect(staleIn(await writeAndRead(sql, 15))).toEqual([])
    await until(async () => shareOf(await writeAndRead(sql, 1), current) > 0)
  })
})

test("a replica's name that moves to a paused standby gives no stale read, and then costs nothing again", async () => {
  const [first, second] = cluster.replicas
  const relay = await relayTo(first)
  const sql = connect(cluster, { replicas: [relay.url], health: { interval: 0.2 } })
  await everyNodeUp(sql)
  await second.pauseReplay()
  relay.retarget(second)
  expect(staleIn(await writeAndRead(sql, 5))).toEqual([])

  await second.resumeReplay()
  await until(async () => {
    const log = second.watchLog()
    for (let read = 0; read < 20; read++) if ((await portOf(sql)) !== second.port) return false
    return (log().match(/pg_last_wal_replay_lsn/g)?.length ?? 0) < 4
  })
})

describe('a writer address and a reader address', () => {
  test.each([
    ['seen to be shared', 6],
    ['not yet seen to be shared', 0],
  ])('writes follow the writer when the standby behind a reader address that is %s is promoted', async (_, opened) => {
    const own = await ownCluster()
    const [old, heir, other] = own.servers
    // Whenever the probe dials, it reaches the heir first.
    const [writer, reader] = [await relayTo(old), await relayTo([heir, other])]
    const options = { primary: writer.url, replicas: [reader.url], logger: recordingLogger() }
    const sql = connect(own, { ...options, health: { interval: 0.1 } })
    await everyNodeUp(sql)
    if (opened > 0) await untilReaching(sql, heir, other)
    await old.stop()
    await other.pauseReplay()
    await heir.promote()
    await sql.cluster.ping()
    await sql.cluster.ping()
    writer.retarget(heir)
    expect(await openConnections(sql.primary, 6)).toEqual(new Set([heir.port]))
    expect(await atOnce(6, () => write(sql))).toEqual(Array(6).fill(heir.port))
    await until(() => sql.cluster.nodes('primary')[0].name.endsWith(`:${writer.port}`))
    expect(staleIn(await writeAndRead(sql, 3))).toEqual([])
  })
})

test('several writable servers behind the primary address take writes, as with the bare driver', async () => {
  const other = await ownCluster({ replicas: 0 })
  const relay = await relayTo([cluster.primary, other.primary])
  const sql = connect(cluster, { primary: relay.url, replicas: [cluster.replicas[0].url], logger: recordingLogger() })
  await untilReaching(sql.primary, cluster.primary, other.primary)
  await until(() => sql.cluster.status().nodes.every(({ positions }) => !positions))
  expect(await atOnce(8, () => write(sql))).toHaveLength(8)
})
