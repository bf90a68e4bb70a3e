import { createRequire } from 'node:module'
import { describe, expect, onTestFinished, test } from 'vitest'
import { LOGIN, urlFor } from '../harness/server.js'
import {
  closing,
  connect,
  driver,
  errorOf,
  everyNodeUp,
  ITEMS,
  isOnReplica,
  ownCluster,
  portOf,
  postgres,
  recordingLogger,
  sharedCluster,
  spread,
  until,
} from '../support/index.js'

const cluster = sharedCluster({ schema: ITEMS, settings: { log_statement: 'all' } })

const ports = () => cluster.replicas.map(({ port }) => port)

describe('a node', () => {
  test('gets the very first read, while writes and transactions use the primary', async () => {
    const sql = closing(postgres(cluster.primary.url, { replicas: [cluster.replicas[0].url] }))
    expect(await portOf(sql)).toBe(ports()[0])
    const [{ port }] = await sql`insert into items default values returning inet_server_port() as port`
    expect([port, await sql.begin(portOf), await portOf(await sql.reserve())]).toEqual(
      Array(3).fill(cluster.primary.port),
    )
  })

  test("takes the primary's login and parameters, and never its address", async () => {
    const [first, second] = ports()
    const sql = closing(
      postgres(
        ` ${cluster.primary.url.replace('postgres:', 'postgresql:')}?sslmode=disable&application_name=inherited\n`,
        {
          host: '127.0.0.1',
          port: cluster.primary.port,
          replicas: [`\tpostgres://127.0.0.1:${first} `, { host: '127.0.0.1', port: second }],
        },
      ),
    )
    await everyNodeUp(sql)
    expect(await spread(sql, 4)).toEqual({ [first]: 2, [second]: 2 })
    expect([...(await sql`select current_user, current_setting('application_name') as name`)]).toEqual([
      { current_user: 'app', name: 'inherited' },
    ])
  })

  test('keeps a login of its own', async () => {
    const replicas = [`postgres://postgres@127.0.0.1:${ports()[0]}`]
    const sql = closing(
      postgres({ host: '127.0.0.1', port: cluster.primary.port, database: 'app', ...LOGIN, replicas }),
    )
    expect((await sql`select current_user`)[0].current_user).toBe('postgres')
  })

  test('may be an existing client, which shapes the results and ends with the resolver', async () => {
    const [primary, replica] = [cluster.primary, cluster.replicas[0]].map(({ url }) =>
      driver(url, { transform: driver.camel }),
    )
    const sql = closing(postgres({ primary, replicas: [replica, cluster.replicas[1].url] }))
    sql.options.parsers[23] = (raw) => `#${raw}`
    await everyNodeUp(sql)
    const read = async () => (await sql`select inet_server_port() as server_port`)[0].serverPort
    expect([await read(), await read()].sort()).toEqual(
      ports()
        .map((port) => `#${port}`)
        .sort(),
    )
    await sql.end()
    for (const client of [primary, replica]) expect((await errorOf(client`select 1`)).code).toBe('CONNECTION_ENDED')
  })

  test.runIf(process.env.DRIVER_PACKAGE !== 'postgres')("may come from version 3's CommonJS copy", async () => {
    const other = createRequire(import.meta.url)(process.env.DRIVER_PACKAGE)
    const sql = closing(postgres(cluster.primary.url, { replicas: [other(cluster.replicas[0].url)] }))
    expect([...(await sql`select ${sql`pg_is_in_recovery()`} as ${sql('standby')}`)]).toEqual([{ standby: true }])
  })

  test('may be one host of a multi-host URL', async () => {
    const hosts = cluster.servers.toReversed().map(({ port }) => `127.0.0.1:${port}`)
    const sql = closing(postgres(urlFor(0).replace('127.0.0.1:0', hosts.join()), { failover: true }))
    expect([await isOnReplica(sql), await portOf(sql.primary)]).toEqual([true, cluster.primary.port])
  })

  test('is asked nothing but the query by a plain client, whose other members still work', async () => {
    const log = cluster.primary.watchLog()
    const sql = closing(
      postgres(cluster.primary.url, { replicas: [], fetch_types: false, connection: { application_name: 'plain' } }),
    )
    await sql.session(() => sql.with({ consistency: 'strong' }, () => sql.replica`select 1`))
    await sql.token()
    expect(await sql.route('select 1')).toEqual({ target: 'primary', reason: 'there is only one server' })
    expect(sql.cluster.status().healthy).toBe(true)
    expect(log().match(/^plain .*/gm)).toHaveLength(1)
    expect(await cluster.primary.admin`select from pg_stat_activity where application_name = 'plain'`).toHaveLength(1)
    expect((await sql.cluster.ping()).nodes).toMatchObject([
      { role: 'primary', alive: true, latency: expect.any(Number) },
    ])
    expect(await portOf((await sql.cluster.waitFor('prefer-replica')).sql)).toBe(cluster.primary.port)
  })
})

describe('balancing', () => {
  test('honours weights', async () => {
    const sql = connect(cluster, {
      replicas: cluster.replicas.map(({ url }, index) => ({ url, weight: index ? 1.5 : 0.5 })),
    })
    await everyNodeUp(sql)
    expect(await spread(sql, 40)).toEqual({ [ports()[0]]: 10, [ports()[1]]: 30 })
  })

  test.each(['random', 'least-busy', 'lowest-lag'])('with %s uses every replica', async (balancer) => {
    const sql = connect(cluster, { balancer })
    await everyNodeUp(sql)
    expect(
      Object.keys(await spread(sql, 60))
        .map(Number)
        .sort(),
    ).toEqual(ports().sort())
  })

  test('stays even over the fresh replicas while another is behind', async () => {
    const [first, second] = cluster.replicas
    const sql = connect(cluster, {
      replicas: [second.url, first.url, { url: first.url, connection: { application_name: 'twin' } }],
      wait_for: 'all',
    })
    await everyNodeUp(sql)
    await second.pauseReplay()
    onTestFinished(() => second.resumeReplay())
    await sql`insert into items default values`
    await sql.token()
    await first.catchUpWith(cluster.primary)
    await sql.cluster.ping()
    let onTwin = 0
    for (let read = 0; read < 60; read++)
      onTwin += Number((await sql`show application_name`)[0].application_name === 'twin')
    expect(onTwin).toBe(30)
  })

  test("follows the user's function, and survives one that picks nothing", async () => {
    const sql = connect(cluster, { balancer: (nodes) => nodes.find(({ name }) => name === 'replica2') })
    await until(async () => (await portOf(sql)) === ports()[1])
    expect(await spread(sql, 4)).toEqual({ [ports()[1]]: 4 })
    const undecided = connect(cluster, { balancer: () => undefined, logger: recordingLogger() })
    await until(() => isOnReplica(undecided))
  })

  test('spreads writes over several primaries, and reads from the last one written', async () => {
    const other = await ownCluster({ replicas: 0 })
    const sql = connect(cluster, { primary: [cluster.primary.url, other.primary.url] })
    const written = new Set()
    for (let write = 0; write < 4; write++) {
      const [{ port }] = await sql`insert into items default values returning inet_server_port() as port`
      expect([...(await sql`select distinct inet_server_port() as port from items`)]).toEqual([{ port }])
      written.add(port)
    }
    expect(written.size).toBe(2)
  })
})

describe('sql.primary and sql.replica', () => {
  test('fix the target', async () => {
    const sql = connect(cluster, { max_wait: 10 })
    expect([await isOnReplica(sql.primary), await isOnReplica(sql.primary.replica)]).toEqual([false, true])
    expect((await sql.replica`select pg_try_advisory_xact_lock(1), pg_is_in_recovery() as standby`)[0].standby).toBe(
      true,
    )
    expect(await isOnReplica(await sql.replica.reserve())).toBe(true)
  })
})

describe('prepareStatement', () => {
  test('has every node parse it, runs nothing, and executes it by name where it is routed', async () => {
    const sql = connect(cluster, { max: 1, max_wait: 10 })
    await everyNodeUp(sql)
    await Promise.all(cluster.servers.map((server) => server.set({ log_min_duration_statement: 0 })))
    const logs = cluster.servers.map((server) => server.watchLog())
    const insert = await sql.prepareStatement(
      'insert into items (name) values ($1) returning pg_is_in_recovery() as standby',
    )
    for (const log of logs) expect(log()).toMatch(/parse .*insert into items \(name\)/)
    expect(logs.map((log) => /execute .*insert into items \(name\)/.test(log()))).toEqual([false, false, false])

    const select = await sql.prepareStatement('select name, pg_is_in_recovery() as standby from items where name = $1')
    expect([...(await insert.execute(['prepared']))]).toEqual([{ standby: false }])
    expect([...(await select.execute(['prepared']))]).toEqual([{ name: 'prepared', standby: true }])
    expect(logs[1]() + logs[2]()).toMatch(/execute \w+: select name/)
    await select.close()
    expect((await errorOf(select.execute(['prepared']))).message).toContain('closed')
  })

  test('shows a mistake at once, and passes over a node that is down', async () => {
    const own = await ownCluster({ replicas: 1 })
    await own.replicas[0].kill()
    const sql = connect(own)
    expect((await errorOf(sql.prepareStatement('select nothing from items'))).code).toBe('42703')
    const statement = await sql.prepareStatement('select pg_is_in_recovery() as standby')
    await own.replicas[0].start()
    await sql.cluster.waitFor('replica')
    expect((await statement.execute())[0].standby).toBe(true)
  })
})
