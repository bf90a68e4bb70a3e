import { once } from 'node:events'
import { type AddressInfo, connect, createServer } from 'node:net'
import bare from 'postgres'
import { expect, onTestFinished, test, vi } from 'vitest'
import { readConfig } from '../../src/drivers/postgres-js/config.js'
import { PostgresJsDriver } from '../../src/drivers/postgres-js/driver.js'
import { LOGIN, urlFor } from '../harness/server.js'
import { closing, isOnReplica, postgres, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({ replicas: 1 })

const ssl = { ca: 'a certificate', rejectUnauthorized: true }
const token = () => 'token'

test.each([
  ['me:pw@two/shop', { username: 'app' }, { user: 'app', pass: 'pw', database: 'shop' }],
  ['me:pw@two/shop', { database: 'other', password: token }, { user: 'me', pass: token, database: 'other' }],
  ['you:own@two/theirs', { user: 'app', db: 'other', pass: 'new' }, { user: 'you', pass: 'own', database: 'theirs' }],
  ['me%7Creplica:pw@two/shop', { password: token }, { user: 'me|replica', pass: token }],
  ['you:pw@two/shop', { user: 'app', password: 'for app' }, { user: 'you', pass: 'pw' }],
  ['two?sslmode=require', { ssl }, { ssl }],
  ['two?ssl=require', { ssl: 'verify-full' }, { ssl: 'verify-full' }],
  ['two?sslmode=require', { ssl: false }, { ssl: false }],
  ['two?sslmode=verify-full', { ssl: { rejectUnauthorized: false } }, { ssl: 'verify-full' }],
  ['two?sslmode=disable', { ssl }, { ssl: false }],
])('the replica %s, with the options %o', (replica, options, expected) => {
  const config = readConfig(bare, 'postgres://me:pw@one/shop?sslmode=require', {
    ...options,
    replicas: [`postgres://${replica}`],
  })
  expect(config.nodes[1].settings).toMatchObject(expected)
})

test('a URL that only asks for TLS does not undo the verification in the options', () => {
  const [one, two] = ['one', 'two'].map((host) => `postgres://${host}/shop?sslmode=require`)
  const tlsOf = (first, options?) => readConfig(bare, first, options).nodes.map(({ settings }) => settings.ssl)
  expect(tlsOf('postgres://one/shop', { ssl, replicas: [two] })).toEqual([ssl, ssl])
  expect(tlsOf({ primary: one, replicas: [two], ssl })).toEqual([ssl, ssl])
  expect(tlsOf('postgres://one/shop', { ssl: false, replicas: [two] })).toEqual([false, 'require'])
})

test("reads run as the role that overrules both URLs' user", async () => {
  const [primary, replica] = cluster.servers.map(({ port }) => `postgres://postgres@127.0.0.1:${port}/postgres`)
  const options = { username: LOGIN.user, password: LOGIN.password, database: 'app', replicas: [replica] }
  const sql = closing(postgres(primary, options))
  expect([...(await sql`select current_user, current_database(), pg_is_in_recovery()`.values())]).toEqual([
    ['app', 'app', true],
  ])
})

test('PGTARGETSESSIONATTRS applies to the primary alone', async () => {
  vi.stubEnv('PGTARGETSESSIONATTRS', 'primary')
  onTestFinished(() => void vi.unstubAllEnvs())
  const options = { replicas: [cluster.replicas[0].url, 'postgres://two?target_session_attrs=standby'] }
  const wanted = readConfig(bare, cluster.primary.url, options).nodes.map(
    ({ settings }) => settings.target_session_attrs,
  )
  expect(wanted).toEqual(['primary', undefined, 'standby'])
  expect(await isOnReplica(closing(postgres(cluster.primary.url, { replicas: [cluster.replicas[0].url] })))).toBe(true)
})

test('two nodes that differ only in their user are two nodes', async () => {
  await cluster.primary.admin.unsafe(`create role "app|replica" login password '${LOGIN.password}' in role app`)
  await cluster.caughtUp()
  const proxy = createServer((client) =>
    client.once('data', (startup) => {
      const server = connect(cluster.servers[Number(startup.includes('|replica'))].port, '127.0.0.1')
      server.write(startup)
      client
        .on('error', () => server.destroy())
        .pipe(server.on('error', () => client.destroy()))
        .pipe(client)
    }),
  )
  await once(proxy.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void proxy.close())
  const writer = urlFor((proxy.address() as AddressInfo).port)
  const reader = writer.replace('//app', '//app|replica')

  for (const options of [
    { replicas: [reader] },
    { nodes: [writer, reader] },
    { nodes: async () => [writer, reader] },
  ]) {
    const sql = closing(postgres(writer, options))
    await until(() => isOnReplica(sql))
    expect([await isOnReplica(sql.primary), sql.cluster.status().nodes.length]).toEqual([false, 2])
  }
})

test("probes have an application_name that can be told from the application's", async () => {
  const replicas = [cluster.replicas[0].url]
  const sql = closing(postgres(cluster.primary.url, { replicas, connection: { application_name: 'till' } }))
  await until(() => isOnReplica(sql))
  const names = await cluster.replicas[0].admin`
    select distinct application_name from pg_stat_activity where application_name like '%till' order by 1`.values()
  expect(names.flat()).toEqual(['postgres-resolver till', 'till'])
})

test("a replica's address can be reached under the primary's login", () => {
  const replicas = ['postgres://reader:own@two/copy?options=endpoint%3Dep-2', 'postgres://me:token@three']
  const config = readConfig(bare, 'postgres://me:pw@one/shop?options=-c%20search_path%3Dshop', { replicas })
  const [primary, reader, alike] = new PostgresJsDriver(config, () => undefined).config.nodes.map(
    (node) => node.endpoint,
  )
  expect(reader.withLoginOf(primary).settings).toMatchObject({
    host: ['two'],
    user: 'me',
    pass: 'pw',
    database: 'shop',
    connection: { options: 'endpoint=ep-2 -c search_path=shop' },
  })
  expect(reader.withLoginOf(primary)).toBe(reader.withLoginOf(primary))
  expect(alike.withLoginOf(primary)).toBe(alike)
})
