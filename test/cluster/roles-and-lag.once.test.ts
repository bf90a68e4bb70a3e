import { setTimeout as pause } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import {
  closing,
  connect,
  errorOf,
  everyNodeUp,
  nodeStatus,
  ownCluster,
  portOf,
  postgres,
  recordEvents,
  relayTo,
  spread,
  startLoad,
  until,
} from '../support/index.js'
import { write } from './items.js'

// These cases are decided by the monitor alone, so one driver is enough.

const QUICK = { health: { interval: 0.1, timeout: 0.6 } }
const read = (sql) => sql`select count(*) from items`
const untilReadsReach = (sql, { port }) => until(async () => (await portOf(sql)) === port)

describe('a promotion', () => {
  test("is followed where the writer's name leads to the old primary for 2 s more", async () => {
    const cluster = await ownCluster()
    const [old, heir, other] = cluster.servers
    const writer = await relayTo(old)
    const sql = closing(postgres(writer.url, { replicas: [other.url] }))
    await write(sql)
    await old.stop()
    await heir.promote()
    await old.follow(heir)
    await Promise.all([old.start(), other.follow(heir)])
    await until(() => sql.cluster.status().nodes[0].role === 'replica')
    const waiting = write(sql)
    await pause(2000)
    writer.retarget(heir)
    expect(await waiting).toBe(heir.port)
  })

  test('is not followed with failover: false', async () => {
    const cluster = await ownCluster({ replicas: 1 })
    const sql = connect(cluster, { failover: false, failover_timeout: 0.5, ...QUICK })
    await write(sql)
    await cluster.primary.stop()
    await cluster.replicas[0].promote()
    await until(() => !nodeStatus(sql, 'primary').alive)
    expect((await errorOf(write(sql))).code).toBe('NO_PRIMARY')
    await cluster.primary.start()
    await sql.cluster.waitFor('primary', { timeout: 5 })
    expect(await write(sql)).toBe(cluster.primary.port)
  })

  test('beside a healthy primary gets that node nothing, and a new client refuses to choose', async () => {
    const cluster = await ownCluster()
    const [primary, rogue, loyal] = cluster.servers
    const sql = connect(cluster, QUICK)
    await everyNodeUp(sql)
    await rogue.promote()
    await until(() => nodeStatus(sql, 'replica1').role === 'unknown')
    expect(await write(sql)).toBe(primary.port)
    await until(async () => (await portOf(sql)) === loyal.port)
    expect(await spread(sql)).toEqual({ [loyal.port]: 20 })

    const fresh = connect(cluster, QUICK)
    const events = recordEvents(fresh, 'split-brain')
    const error = await errorOf(write(fresh))
    expect([error.code, events[0].nodes]).toEqual(['SPLIT_BRAIN', ['primary', 'replica1']])
    expect(error.message).toContain('primary: timeline 1; replica1: timeline 2')
    await primary.stop()
    await fresh.cluster.waitFor('primary')
    expect(await write(fresh)).toBe(rogue.port)
  })
})

test('writes follow a promotion under a health.check that states no role', async () => {
  const cluster = await ownCluster({ replicas: 1 })
  const sql = connect(cluster, { health: { check: async (probe) => void (await probe`select 1`) } })
  await everyNodeUp(sql)
  await cluster.primary.kill()
  await cluster.replicas[0].promote()
  expect(await sql`insert into items default values returning inet_server_port() as port`).toEqual([
    { port: cluster.replicas[0].port },
  ])
})

test('no read fails when a replica is paused past max_lag, which an idle primary never is', async () => {
  const cluster = await ownCluster()
  const [paused, other] = cluster.replicas
  const sql = connect(cluster, { max_lag: 0.3, health: { interval: 0.05 } })
  const events = recordEvents(sql, 'lag', 'probe')
  const load = startLoad(() => read(sql))
  await paused.pauseReplay()
  await until(() => events.length > 10)
  expect(nodeStatus(sql, 'replica1').lag).toBeLessThan(0.3)

  await cluster.primary.admin`insert into items default values`
  await until(() => nodeStatus(sql, 'replica1').error?.includes('max_lag'))
  expect(await spread(sql)).toEqual({ [other.port]: 20 })
  await paused.resumeReplay()
  await untilReadsReach(sql, paused)
  await load.stop()
  expect(load.errors).toEqual([])
  expect(events.filter(({ event }) => event === 'lag').map(({ lagging }) => lagging)).toEqual([true, false])
})

test('a read fails with the reason for each replica, where it may not fall back', async () => {
  const cluster = await ownCluster()
  const sql = connect(cluster, { fallback: false, max_lag: 0.1, health: { interval: 0.05 } })
  await everyNodeUp(sql)
  await cluster.replicas[0].kill()
  await cluster.replicas[1].pauseReplay()
  await sql`insert into items default values`
  await until(() => sql.cluster.nodes('replica').length === 0 && /ECONNREFUSED/.test(nodeStatus(sql, 'replica1').error))
  const error = await errorOf(sql`select 1`)
  expect(error.code).toBe('NO_REPLICA')
  expect(error.message).toMatch(/replica1: .*ECONNREFUSED.*replica2: .*max_lag/)
})

test("a read through a replica's own client does not hold up other reads while the primary is down", async () => {
  const cluster = await ownCluster({ replicas: 1 })
  const sql = connect(cluster, { failover_timeout: 1 })
  await everyNodeUp(sql)
  await cluster.primary.kill()
  await until(() => !nodeStatus(sql, 'primary').alive)
  await sql.cluster.pick('replica').sql`select 1`
  expect(await portOf(sql)).toBe(cluster.replicas[0].port)
})

test('a replica that is far behind gets no reads where nobody saw it fall behind', async () => {
  const cluster = await ownCluster()
  const [current, behind] = cluster.replicas
  const options = { max_lag: 1, health: { interval: 0.1 } }
  let nodes = cluster.servers.map(({ url }) => url)
  const following = closing(postgres({ ...options, nodes: async () => nodes }))
  await everyNodeUp(following)
  await behind.pauseReplay()
  await cluster.primary.admin`insert into items default values`
  await until(() => following.cluster.status().nodes.some(({ lag }) => lag > 1))
  const expectOnlyCurrent = async (sql) => {
    await sql.cluster.ping()
    expect(await spread(sql, 6)).toEqual({ [current.port]: 6 })
  }
  await expectOnlyCurrent(connect(cluster, options))

  const moved = await relayTo(cluster.primary)
  nodes = [moved.url, current.url, behind.url]
  await until(() => following.cluster.pick('primary')?.name.includes(moved.port))
  await expectOnlyCurrent(following)

  await cluster.primary.kill()
  await expectOnlyCurrent(connect(cluster, options))
})
