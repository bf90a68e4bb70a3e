import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Cluster } from '../test/harness/cluster.js'
import { anyId, atEnd } from './setting.js'

// What differs between the drivers. Each suite's process has one, which BENCH_DRIVER names.
// `busyRound` is the count of queries in a round with 64 in flight, so that rounds take about as long on each.

const POINT_READ = 'select id, name, version from accounts where id = $1'
/** An ORM makes its text anew for each query. */
const ormText = () => ['select "id", "name", "version" from "accounts"', 'where "accounts"."id" = $1'].join(' ')

const postgresJs = (major: number) => ({
  name: `postgres.js ${major}`,
  packages: { bare: 'postgres', ours: 'postgres-resolver', built: 'dist/index.js' },
  busyRound: 512,
  open: (postgres, url: string, options) => postgres(url, { onnotice: () => {}, ...options }),
  query: (sql, text: string, values = []) => sql.unsafe(text, values, { prepare: true }),
  notify: (sql) => sql.notify('channel', 'payload'),
  reads: {
    tagged: (sql) => () => sql`select id, name, version from accounts where id = ${anyId()}`,
    'ORM-style': (sql) => () => sql.unsafe(ormText(), [anyId()]).values(),
  },
})

async function onConnection(pool, body) {
  const client = await pool.connect()
  try {
    return await body(client)
  } finally {
    client.release()
  }
}

const pg = {
  name: 'pg',
  packages: { bare: 'pg', ours: 'postgres-resolver/pg', built: 'dist/pg/index.js' },
  busyRound: 256,
  open: (pg, connectionString: string, options) => new pg.Pool({ connectionString, ...options }),
  query: async (pool, text: string, values = []) => (await pool.query(text, values)).rows,
  notify: (pool) => pool.query('select pg_notify($1, $2)', ['channel', 'payload']),
  reads: {
    'pool.query': (pool) => () => pool.query(POINT_READ, [anyId()]),
    connect: (pool) => () => onConnection(pool, (client) => client.query(POINT_READ, [anyId()])),
  },
}

export const PACKAGE = process.env.BENCH_DRIVER ?? 'postgres'
export const driver = { postgres3: postgresJs(3), postgres: postgresJs(4), pg }[PACKAGE]

export const [pointRead] = Object.values(driver.reads)

const load = async (specifier: string) => (await import(specifier)).default
const [bareModule, ourModule] = [await load(driver.packages.bare), await load(driver.packages.ours)]
const otherPath = process.env.BENCH_OTHER && join(process.env.BENCH_OTHER, driver.packages.built)
const otherModule = otherPath && existsSync(otherPath) && (await load(pathToFileURL(otherPath).href))

function open(module, url: string, options) {
  const client = driver.open(module, url, options)
  atEnd(() => (client.ending ? undefined : PACKAGE === 'pg' ? client.end() : client.end({ timeout: 0 })))
  return client
}

type Addresses = Pick<Cluster, 'primary' | 'replicas'>

export const bare = ({ url }: { url: string }, options = {}) => open(bareModule, url, options)

export const resolver = ({ primary, replicas }: Addresses, options = {}, module = ourModule) =>
  open(module, primary.url, { replicas: replicas.map(({ url }) => url), ...options })

/** This build, the bare driver on the server that this build will use, and the build in BENCH_OTHER if there is one. */
export const besideBare = (cluster: Addresses, server: { url: string }) => ({
  subject: () => resolver(cluster),
  baseline: () => bare(server),
  ...(otherModule && { other: () => resolver(cluster, {}, otherModule) }),
})
