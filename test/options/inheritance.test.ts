import { connect as dial, Socket } from 'node:net'
import { inspect } from 'node:util'
import barePg from 'pg'
import barePostgres from 'postgres'
import { describe, expect, onTestFinished, test } from 'vitest'
import { readConfig as readPgConfig } from '../../src/drivers/pg/adapter/config.js'
import pg from '../../src/drivers/pg/index.js'
import { readConfig } from '../../src/drivers/postgres-js/config.js'
import { LOGIN } from '../harness/server.js'
import { closing, isVersion4, postgres, recordingLogger, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `create schema shop; create table shop.places as select 'shop' as name; create table places as select 'public' as name`,
})

const ssl = { ca: 'a certificate' }

const DRIVERS = [
  {
    driver: 'postgres.js',
    nodesOf: (url, options) =>
      readConfig(barePostgres, url, options).nodes.map(({ key, settings }) => ({
        key,
        ...settings,
        options: settings.connection.options,
      })),
    open(url, options) {
      const sql = closing(postgres(url, options))
      return { cluster: sql.cluster, row: async (text) => ({ ...(await sql.unsafe(text))[0] }) }
    },
    transportTo: ({ port }) => ({
      socket: () =>
        new Promise((resolve) =>
          dial(port, '127.0.0.1', function () {
            resolve(this)
          }),
        ),
    }),
  },
  {
    driver: 'pg',
    nodesOf: (connectionString, options) =>
      readPgConfig(barePg, { connectionString, ...options }).nodes.map(({ key, endpoint }) => ({
        key,
        ...endpoint.settings(),
      })),
    open(connectionString, options) {
      const pool = new pg.Pool({ connectionString, ...options })
      onTestFinished(() => pool.end())
      return { cluster: pool.cluster, row: async (text) => (await pool.query(text)).rows[0] }
    },
    // Like Cloud SQL's connector, the stream goes to its own server whatever address pg asks for.
    transportTo: ({ port }) => ({
      stream() {
        const socket = new Socket()
        return Object.assign(socket, { connect: () => Socket.prototype.connect.call(socket, port, '127.0.0.1') })
      },
    }),
  },
].filter(({ driver }) => driver !== 'pg' || isVersion4)

describe.each(DRIVERS)('on $driver', ({ nodesOf, open, transportTo }) => {
  const withOptions = (url, options) => (options ? `${url}?options=${encodeURIComponent(options)}` : url)
  const onReplica = (client, text) =>
    until(async () => {
      const row = await client.row(`select pg_is_in_recovery() as standby, ${text}`)
      return row.standby && row
    })

  test.each([
    ['-c app.project=7 -c search_path=shop', undefined, '-c app.project=7 -c search_path=shop'],
    ['endpoint=ep-1', undefined, undefined],
    ['project=ep-1 -c search_path=shop', undefined, '-c search_path=shop'],
    ['endpoint=ep-1 -c search_path=shop', 'endpoint=ep-2', 'endpoint=ep-2 -c search_path=shop'],
    ['-c search_path=shop', '-c work_mem=1GB', '-c work_mem=1GB'],
  ])("with the primary's options %j and its own %j, a replica has %j", (primarys, own, expected) => {
    const replicas = [withOptions('postgres://two', own)]
    expect(nodesOf(withOptions('postgres://one/shop', primarys), { replicas })[1].options).toBe(expected)
  })

  test("a replica reads the schema that the primary's URL names", async () => {
    const url = withOptions(cluster.primary.url, '-c app.project=7 -c search_path=shop')
    const client = open(url, { replicas: [cluster.replicas[0].url] })
    await onReplica(client, 'name from places')
    expect(await client.row('select pg_is_in_recovery() as standby, name from places')).toEqual({
      standby: true,
      name: 'shop',
    })
  })

  test.each(['require', 'verify-full'])("sslmode=%s in a replica's URL keeps the CA of the options", (mode) => {
    expect(nodesOf('postgres://one/shop', { ssl, replicas: [`postgres://two?sslmode=${mode}`] })[1].ssl).toEqual(ssl)
  })

  test("a replica's URL can turn TLS off", () => {
    expect(nodesOf('postgres://one/shop', { ssl, replicas: ['postgres://two?sslmode=disable'] })[1].ssl).toBe(false)
  })

  test.each([
    ['a URL', () => cluster.replicas[0].url],
    ['a transport of its own', () => transportTo(cluster.replicas[0])],
  ])("a replica that is %s does not go by the primary's transport", async (_, replica) => {
    const options = { ...LOGIN, database: 'app', ...transportTo(cluster.primary), replicas: [replica()] }
    const client = open(undefined, options)
    await onReplica(client, '1')
    expect(client.cluster.status().nodes.map(({ role }) => role)).toEqual(['primary', 'replica'])
  })

  test('nodes that are only transports are told apart', () => {
    const nodes = nodesOf(undefined, { nodes: [transportTo({ port: 1 }), transportTo({ port: 2 })] })
    expect(new Set(nodes.map(({ key }) => key)).size).toBe(2)
  })

  test('a URL in place of a host is refused, and its password is not shown', () => {
    const [logger, host] = [recordingLogger(), 'postgres://me:s3cret@two/shop']
    for (const options of [{ replicas: [{ host }] }, { host }, { replicas: [{ host: 'me:s3cret@two' }] }]) {
      const read = () => nodesOf('postgres://one/shop', { ...options, logger })
      expect(read).toThrow(/host must be a host's name or address/)
      expect(read).not.toThrow(/s3cret/)
    }
    expect(inspect(logger.lines)).not.toContain('s3cret')
  })

  test("a node's own query_timeout overrules the shared one", () => {
    const replicas = [{ url: 'postgres://two', query_timeout: 5 }, 'postgres://three']
    const timeouts = nodesOf('postgres://one/shop', { query_timeout: 40, replicas }).map((node) => node.query_timeout)
    // Version 3 has no such option.
    expect(timeouts).toEqual(isVersion4 ? [40, 5, 40] : [undefined, undefined, undefined])
  })
})

test.runIf(isVersion4)("a read on postgres.js is ended by its node's own query_timeout", async () => {
  const replicas = [{ url: cluster.replicas[0].url, query_timeout: 0.5 }]
  const sql = closing(postgres(cluster.primary.url, { query_timeout: 40, replicas }))
  await expect(sql.replica`select pg_sleep(10)`).rejects.toMatchObject({ code: 'QUERY_TIMEOUT' })
})
