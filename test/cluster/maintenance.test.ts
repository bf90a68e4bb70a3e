import { expect, test } from 'vitest'
import {
  closing,
  connect,
  errorOf,
  everyNodeUp,
  ITEMS,
  nodeStatus,
  portOf,
  postgres,
  relayTo,
  sharedCluster,
  spread,
  until,
  untilRunning,
} from '../support/index.js'

const cluster = sharedCluster({ schema: ITEMS })

test('drain gives a replica no new reads, and resolves when its reads in flight have ended', async () => {
  const [first, second] = cluster.replicas
  const sql = connect(cluster)
  await everyNodeUp(sql)
  await sql.cluster.drain('replica2')
  await until(async () => (await portOf(sql)) === first.port)
  const slow = sql`select pg_sleep(0.4), inet_server_port() as port`.execute()
  await untilRunning(first, 'pg_sleep(0.4)')
  sql.cluster.restore('replica2')

  const drained = sql.cluster.drain('replica1').then(() => nodeStatus(sql, 'replica1'))
  expect(await spread(sql, 4)).toEqual({ [second.port]: 4 })
  expect(await drained).toMatchObject({ inFlight: 0, drained: true, alive: true, error: 'it is drained' })
  expect((await slow)[0].port).toBe(first.port)

  sql.cluster.restore('replica1')
  await until(async () => (await portOf(sql)) === first.port)
  expect(sql.cluster.status().healthy).toBe(true)
})

test('drain refuses the primary and an unknown name', async () => {
  const sql = connect(cluster)
  expect((await errorOf(sql.cluster.drain('primary'))).message).toMatch(/^INVALID_OPTIONS.*only a replica/)
  expect((await errorOf(sql.cluster.drain('replica3'))).message).toMatch(/primary, replica1, replica2/)
  expect(() => sql.cluster.restore('replica3')).toThrow('INVALID_OPTIONS')
})

test('a weight that the nodes function changes takes effect', async () => {
  const [primary, first, second] = cluster.servers
  let weight = 1
  const nodes = () => [primary.url, { url: first.url, weight }, second.url]
  const sql = closing(postgres({ nodes, health: { interval: 0.05 }, consistency: 'eventual' }))
  await everyNodeUp(sql)
  expect(await spread(sql, 8)).toEqual({ [first.port]: 4, [second.port]: 4 })
  weight = 3
  await until(() => sql.cluster.nodes('replica')[0].weight === 3)
  expect(await spread(sql, 8)).toEqual({ [first.port]: 6, [second.port]: 2 })
})

test('canServe does not wait for a silent replica, and tells reads from writes', async () => {
  const [primary, silent, replica] = await Promise.all(cluster.servers.map(relayTo))
  silent.silence()
  const sql = connect({ primary, replicas: [silent, replica] }, { health: { interval: 0.05, timeout: 60 } })
  await until(() => sql.cluster.canServe('writes'))
  expect(await sql.cluster.canServe()).toBe(true)
  primary.hangUp()
  await until(async () => !(await sql.cluster.canServe('writes')))
  expect(await sql.cluster.canServe('reads')).toBe(true)
  replica.hangUp()
  await until(async () => !(await sql.cluster.canServe()))
})

test('canServe asks the one server of a client with no replicas', async () => {
  const relay = await relayTo(cluster.primary)
  const sql = closing(postgres(relay.url))
  expect(await sql.cluster.canServe('writes')).toBe(true)
  relay.hangUp()
  expect(await sql.cluster.canServe()).toBe(false)
})
