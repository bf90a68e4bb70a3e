import { describe, expect, test } from 'vitest'
import { freePort } from '../harness/ports.js'
import {
  connect,
  everyNodeUp,
  ITEMS,
  isOnReplica,
  nodeStatus,
  ownCluster,
  recordingLogger,
  relayTo,
  sharedCluster,
  spread,
  until,
} from '../support/index.js'
import { QUICK, write } from './support.js'

const cluster = sharedCluster({ schema: ITEMS })

describe('probes', () => {
  test('start with the first use, stop when idle, and resume', async () => {
    const relay = await relayTo(cluster.replicas[0])
    const sql = connect(cluster, { replicas: [relay.url], idle_timeout: 0.1, health: { interval: 0.2 } })
    await cluster.primary.admin`select 1`
    expect(relay.connections()).toBe(0)
    expect(await isOnReplica(sql)).toBe(true)
    await until(() => relay.connections() === 0, 20)
    expect(await isOnReplica(sql)).toBe(true)
  })

  test('share one connection to a node with the catalog', async () => {
    const sql = connect(cluster, { max: 1, connection: { application_name: 'counted' } })
    await write(sql)
    for (let read = 0; read < 4; read++) await sql`select from items`
    const count = async ({ admin }) =>
      (await admin`select from pg_stat_activity where application_name like '%counted%'`).count
    expect(Math.max(...(await Promise.all(cluster.servers.map(count))))).toBe(2)
  })

  test('are replaced by health.check', async () => {
    const sick = new Set(['replica1'])
    const check = async (probe, node) => {
      await probe`select 1`
      if (sick.has(node.name)) throw new Error('drained')
      return { lag: 0.25 }
    }
    const sql = connect(cluster, { health: { interval: 0.05, check } })
    expect(await spread(sql, 4)).toEqual({ [cluster.replicas[1].port]: 4 })
    expect([nodeStatus(sql, 'replica1').error, nodeStatus(sql, 'replica2').lag]).toEqual(['drained', 0.25])
    sick.clear()
    await everyNodeUp(sql)
  })
})

describe('nodes', () => {
  test('that are the primary itself just work, with no fallback too', async () => {
    const sql = connect(cluster, { replicas: [cluster.primary.url], fallback: false })
    await sql`insert into items (name) values ('mirror')`
    expect(await sql`select from items where name = 'mirror'`).toHaveLength(1)
    expect(sql.cluster.status().healthy).toBe(true)
  })
})

test('end drains every node, and gives up on a silent one at its timeout', async () => {
  const relays = await Promise.all(cluster.servers.map(relayTo))
  const sql = connect(cluster, { primary: relays[0].url, replicas: relays.slice(1).map(({ url }) => url) })
  await everyNodeUp(sql)
  await sql.listen('news', () => {})
  await spread(sql, 4)
  const running = [sql`select pg_sleep(0.1)`.execute(), sql.begin((tx) => tx`select pg_sleep(0.1)`)]
  relays[2].silence()
  running.push(sql.cluster.nodes('replica')[1].sql`select 1`.execute())
  const outcomes = Promise.allSettled(running)
  await sql.end({ timeout: 1 })
  expect((await outcomes).slice(1).map(({ status }) => status)).toEqual(['fulfilled', 'rejected'])
  await until(() => relays.every((relay) => relay.connections() === 0), 2)
})

test('a replica that is too full for its probe is not trusted by time', async () => {
  const own = await ownCluster({ replicas: 1 })
  const [replica] = own.replicas
  const sql = connect(own, { max_lag: 0, logger: recordingLogger(), ...QUICK })
  await until(() => isOnReplica(sql))
  await own.primary.admin`alter role app connection limit 1`
  await own.caughtUp()
  await replica.pauseReplay()
  await own.primary.admin`alter role app connection limit -1`
  await replica.admin`select pg_terminate_backend(pid) from pg_stat_activity where usename = 'app' and query like '%_lsn()%'`
  await until(() => nodeStatus(sql, 'replica1').error?.includes('too many connections'))
  await write(sql)
  expect(await isOnReplica(sql)).toBe(false)
})

test('a refusal that the probe met leaves the status once logins are only slow', async () => {
  const relay = await relayTo(cluster.primary)
  const connection = { application_name: 'refused once' }
  // A probe that timed out on a busy machine would leave an error of its own.
  const health = { ...QUICK.health, timeout: 3 }
  // With room in the pool, postgres.js 3 gives a loan that finds the open connection busy to a new one, which is held too.
  const options = { health, connection, max: 1 }
  const sql = connect({ primary: { ...relay, name: 'primary' }, replicas: cluster.replicas }, options)
  await everyNodeUp(sql)
  const [{ pid }] = await sql.primary`select pg_backend_pid() as pid`
  relay.retarget({ port: await freePort() })
  await cluster.primary.admin`
    select pg_terminate_backend(pid) from pg_stat_activity where application_name like '%refused once%' and pid <> ${pid}`
  const primary = () => nodeStatus(sql, 'primary')
  await until(() => primary().alive && primary().error)
  relay.holdNew()
  await until(() => primary().error === null, 8)
  expect(await write(sql)).toBe(cluster.primary.port)
})
