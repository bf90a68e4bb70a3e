import { describe, expect, test } from 'vitest'
import { freePort } from '../harness/ports.js'
import {
  backendsRunning,
  closing,
  connect,
  driver,
  errorOf,
  everyNodeUp,
  ITEMS,
  isOnReplica,
  nodeStatus,
  ownCluster,
  portOf,
  recordEvents,
  relayTo,
  sharedCluster,
  startLoad,
  until,
  untilRunning,
} from '../support/index.js'

/** For the tests that leave the servers as they found them. */
const shared = sharedCluster({ replicas: 1, schema: ITEMS, settings: { log_statement: 'all' } })

const read = (sql) => sql`select count(*), inet_server_port() as port from items`
const untilReadsReach = (sql, { port }, seconds = 5) => until(async () => (await portOf(sql)) === port, seconds)

const terminate = async (server, text) => {
  for (const { pid } of await backendsRunning(server, text))
    await server.admin`select pg_terminate_backend(${pid}, 5000)`
}

describe('under load, no read fails', () => {
  test('when a replica is killed or restarted, and it gets reads within 5 s of its return', async () => {
    const cluster = await ownCluster()
    const [replica] = cluster.replicas
    const sql = connect(cluster)
    const events = recordEvents(sql, 'down')
    const load = startLoad(() => read(sql), 8)
    for (const mode of ['immediate', 'fast']) {
      await load.progress()
      await replica.stop(mode)
      await until(() => !nodeStatus(sql, 'replica1').alive)
      await load.progress()
      await replica.start()
      await untilReadsReach(sql, replica)
    }
    await load.stop()
    expect(load.errors).toEqual([])
    expect(load.slowest).toBeLessThan(4)
    expect(new Set(events.map(({ node }) => node))).toEqual(new Set(['replica1']))
  })

  test.each(['silence', 'hangUp'])("when a replica's network does: %s", async (fault) => {
    const relay = await relayTo(shared.replicas[0])
    const sql = connect(shared, {
      replicas: [{ url: relay.url, name: 'relayed' }],
      health: { interval: 0.2, timeout: 0.8 },
    })
    const load = startLoad(() => read(sql), 8)
    await load.progress()
    relay[fault]()
    await until(() => !nodeStatus(sql, 'relayed').alive)
    await load.progress()
    expect(await isOnReplica(sql)).toBe(false)
    relay.restore()
    await untilReadsReach(sql, shared.replicas[0])
    await load.stop()
    expect(load.errors).toEqual([])
    expect(load.slowest).toBeLessThan(4)
  })

  test('when the primary is killed', async () => {
    const cluster = await ownCluster({ replicas: 1 })
    const sql = connect(cluster)
    const load = startLoad(() => read(sql))
    await load.progress()
    await cluster.primary.kill()
    await until(() => !nodeStatus(sql, 'primary').alive)
    await load.progress()
    expect(await sql`select name from items where id = 0`).toHaveLength(0)
    await load.stop()
    expect(load.errors).toEqual([])
  })

  test('when 300 of them are in flight and a replica loses every backend, with no fallback', async () => {
    const cluster = await ownCluster()
    const sql = connect(cluster, { fallback: false })
    const load = startLoad(() => read(sql), 300)
    await load.progress(600)
    await cluster.replicas[0].admin`select pg_terminate_backend(pid) from pg_stat_activity where usename = 'app'`
    await load.progress(1000)
    await load.stop()
    expect(load.errors).toEqual([])
  })
})

describe('a read moves on', () => {
  test('from a replica that has no connection to spare', async () => {
    const cluster = await ownCluster({ replicas: 1 })
    const sql = connect(cluster)
    await everyNodeUp(sql)
    await sql.route('select inet_server_port()')
    await portOf(sql.primary)
    await cluster.primary.admin`alter role app connection limit 1`
    await cluster.caughtUp()
    expect(await sql.with({ consistency: 'eventual' }, () => portOf(sql))).toBe(cluster.primary.port)
  })

  test('after a recovery conflict', async () => {
    const cluster = await ownCluster({ replicas: 1, settings: { max_standby_streaming_delay: 0 } })
    const sql = connect(cluster)
    const reading =
      sql`select (select count(*) from items), pg_sleep(case when pg_is_in_recovery() then 30 else 0 end), inet_server_port() as port`.execute()
    await untilRunning(cluster.replicas[0], 'pg_sleep')
    await cluster.primary.admin`truncate items`
    expect((await reading)[0].port).toBe(cluster.primary.port)
  })
})

describe('a read is not tried again', () => {
  test('once a row was delivered, and the cursor does not end as if complete', async () => {
    const cluster = await ownCluster({ replicas: 1 })
    const sql = connect(cluster)
    const seen = []
    const consume = async () => {
      for await (const [{ n }] of sql`select generate_series(1, 5) as n`.cursor()) {
        seen.push(n)
        await cluster.replicas[0].kill()
        await until(() => !nodeStatus(sql, 'replica1').alive)
      }
    }
    const { code, message } = await errorOf(consume())
    expect(code ?? message).toMatch(/CONNECTION_CLOSED|ECONNRESET|Connection terminated/)
    expect(seen).toEqual([1])
  })

  test("after its own error or the server's time-out, or with retries: 0", async () => {
    const log = shared.primary.watchLog()
    const sql = connect(shared, { retries: 0, connection: { statement_timeout: 1000 } })
    expect((await errorOf(connect(shared)`select 1 / (count(*) - count(*)) as mine from items`)).code).toBe('22012')
    expect(
      (await errorOf(connect(shared, { connection: { statement_timeout: 200 } })`select pg_sleep(5) as mine`)).code,
    ).toBe('57014')
    const lost = errorOf(sql`select pg_sleep(6) as mine`)
    await untilRunning(shared.replicas[0], 'pg_sleep(6)')
    await terminate(shared.replicas[0], 'pg_sleep(6)')
    expect((await lost).code).toMatch(/57P01|CONNECTION_CLOSED/)
    expect(log()).not.toContain('as mine')
  })
})

test('a burst of reads moves off a replica that takes no new connections, without using up the retry budget', async () => {
  const cluster = await ownCluster()
  const sql = connect(cluster)
  await everyNodeUp(sql)
  await sql.route('select inet_server_port() as port')
  const [closed, open] = cluster.replicas
  await closed.binaries.run('pg_ctl', ['stop', '-W', '-D', closed.folder, '-m', 'smart'])
  await until(() =>
    closing(driver(closed.url, { connect_timeout: 0.2 }))`select`.then(
      () => false,
      () => true,
    ),
  )
  const ports = await Promise.all(Array.from({ length: 400 }, () => portOf(sql)))
  expect(new Set(ports)).toEqual(new Set([open.port]))
})

test('a read that a replica never got has all its retries left', async () => {
  const { primary, replicas } = shared
  const relay = await relayTo(replicas[0])
  const sql = connect({ primary, replicas: [relay] }, { retries: 1 })
  await everyNodeUp(sql)
  relay.retarget({ port: await freePort() })
  const ports = [1, 2].map(async () => (await sql`select inet_server_port() as port, pg_sleep(1)`)[0].port)
  await untilRunning(primary, 'pg_sleep(1)')
  await terminate(primary, 'pg_sleep(1)')
  expect(await Promise.all(ports)).toContain(primary.port)
})
