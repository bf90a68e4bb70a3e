import { readFileSync } from 'node:fs'
import { connect as dial } from 'node:net'
import { networkInterfaces } from 'node:os'
import { expect, test } from 'vitest'
import { enableTls, hasOpenssl } from '../adapters/tls.js'
import { urlFor } from '../harness/server.js'
import {
  closing,
  errorOf,
  everyNodeUp,
  isOnReplica,
  ownCluster,
  portOf,
  postgres,
  relayTo,
  until,
  untilNotRunning,
} from '../support/index.js'

const hasIpv6 = Object.values(networkInterfaces())
  .flat()
  .some(({ address }) => address === '::1')

test.runIf(hasOpenssl)(
  "TLS reaches every connection with the primary's settings, and a bad certificate shows at once",
  async () => {
    const cluster = await ownCluster({ replicas: 1 })
    const certificate = await enableTls(cluster)

    const relay = await relayTo(cluster.replicas[0])
    const options = {
      replicas: [`postgres://localhost:${relay.port}`],
      health: { interval: 0.1, timeout: 1 },
      failover_timeout: 100,
    }
    const sql = closing(postgres(cluster.primary.url, { ...options, ssl: { ca: readFileSync(certificate) } }))
    await sql`insert into items default values`
    await until(() => isOnReplica(sql))
    expect((await errorOf(sql.with({ timeout: 0.2 }, () => sql`select pg_sleep(30)`))).code).toBe('DEADLINE_EXCEEDED')
    await untilNotRunning(cluster.replicas[0], 'pg_sleep(30)')
    for (const { admin } of cluster.servers) {
      expect([
        ...(await admin`select distinct ssl from pg_stat_ssl join pg_stat_activity using (pid) where usename = 'app'`),
      ]).toEqual([{ ssl: true }])
    }
    relay.silence()
    expect(await portOf(sql)).toBe(cluster.primary.port)
    await sql.end()
    await until(() => relay.connections() === 0)

    const distrustful = closing(
      postgres(`${cluster.primary.url}?sslmode=verify-full`, { ...options, replicas: [cluster.replicas[0].url] }),
    )
    expect((await errorOf(distrustful`select from items`)).code).toBe('DEPTH_ZERO_SELF_SIGNED_CERT')
  },
)

test.runIf(hasIpv6)('IPv6 addresses work', async () => {
  const cluster = await ownCluster({ replicas: 1, settings: { listen_addresses: '127.0.0.1,::1' } })
  const [primary, replica] = cluster.servers.map(({ port }) => urlFor(port, '[::1]'))
  const address = async (sql) => [...(await sql`select host(inet_server_addr()), pg_is_in_recovery()`.values())[0]]
  expect(await address(closing(postgres(primary, { replicas: [replica] })))).toEqual(['::1', true])
  expect(await address(closing(postgres(primary)))).toEqual(['::1', false])
})

test("the user's own socket and password functions serve the probes too", async () => {
  const cluster = await ownCluster({ replicas: 1 })
  const socket = ({ port }) =>
    new Promise((resolve) => {
      const opened = dial(port[0], '127.0.0.1', () => resolve(opened))
    })
  const password = async () => 'p4ss/w@rd'
  const [primary, replica] = cluster.servers.map(({ port }) => `postgres://app@tunnel.invalid:${port}/app`)
  const sql = closing(postgres(primary, { replicas: [replica], socket, password }))
  await everyNodeUp(sql)
  expect(await isOnReplica(sql)).toBe(true)
})
