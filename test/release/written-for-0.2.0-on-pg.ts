import bare from 'pg'
import pg, { Client, DatabaseError, Pool, type PoolConfig, ResolverError } from 'postgres-resolver/pg'
import { prometheus } from 'postgres-resolver/prometheus'
import { Registry } from 'prom-client'

// A program written for release 0.2.0, which printed written-for-0.2.0-on-pg.txt. Change neither to make a test pass.
// The replica's replay is paused while it runs.

const show = (name: string, value: unknown): void => console.log(`${name}: ${JSON.stringify(value)}`)
const codeOf = async (run: () => unknown): Promise<string> => {
  try {
    await run()
    return 'no error'
  } catch (error) {
    if (error instanceof ResolverError) return error.code
    return error instanceof DatabaseError ? `SQLSTATE ${error.code}` : String(error)
  }
}

const connectionString = process.env.PRIMARY
const options: PoolConfig = {
  replicas: [{ connectionString: process.env.REPLICA, name: 'reader', weight: 2 }],
  max_lag: 600,
  max_wait: 1,
  read_only_transactions: 'replica',
  health: { timeout: 20 },
}
const pool = new Pool({ connectionString, max: 4, ...options })
const registry = new Registry()
const stopMetrics = prometheus(pool, { registry })
const { healthy, nodes } = await pool.cluster.ping()
show('status', [healthy, nodes.map(({ role }) => role), pool instanceof bare.Pool, pg.types === bare.types])

const NOTE = 'select body, pg_is_in_recovery() as standby from notes where id = $1'
const note = async (client: Pick<bare.ClientBase, 'query'>, id: number) => (await client.query(NOTE, [id])).rows[0]

const single = new Client({ connectionString, ...options })
await single.connect()
show('a client', await note(single, 1))
await single.end()
const ofLibrary = new (pg.withOptions(options).Pool)({ connectionString })
show('a module with options', await note(ofLibrary, 1))

show('a read', await note(pool, 1))
show('by callback', await new Promise((resolve) => pool.query(NOTE, [1], (_, { rows }) => resolve(rows))))
show('named, as arrays', (await pool.query({ name: 'note', text: NOTE, values: [1], rowMode: 'array' })).rows)
show('the replica', await note(pool.replica, 1))
show('a route', (await pool.route('select from notes for update')).target)
show('one node', (await pool.cluster.pick('replica')?.sql.query(NOTE, [1]))?.rows)

const TENANT = "select current_setting('app.tenant') as tenant, pg_is_in_recovery() as standby"
show('scoped settings', (await pool.with({ settings: { 'app.tenant': 'a' } }, () => pool.query(TENANT))).rows)
const client = await pool.connect()
await client.query("set app.tenant = 'b'")
show('a setting on a client', (await client.query(TENANT)).rows)
await client.query('begin read only')
show('a read-only transaction', await note(client, 1))
await client.query('commit')
await client.query('begin')
show('a transaction', await note(client, 1))
await client.query('commit')
client.release(true)

const token = await pool.session(async () => {
  await pool.query('update notes set body = $1 where id = $2', ['changed', 1])
  return await pool.token()
})
show('related and unrelated reads', [await note(pool, 1), await note(pool, 2)])
show('after a token', await ofLibrary.session({ after: token }, () => note(ofLibrary, 1)))
await pool.transaction(async (tx) => {
  tx.afterCommit(() => show('committed', true))
  await pool.query('update notes set body = $1 where id = $2', ['joined', 2])
  show('a savepoint', await codeOf(() => tx.transaction(() => pool.query('select 1 / 0'))))
  show('inside', await note(tx, 2))
})

show('the primary', await note(pool.primary, 1))
show('errors', [
  await codeOf(() => new Pool({ maxLag: 1 } as PoolConfig)),
  await codeOf(() => pool.with({ timeout: 0.05 }, () => pool.query('select pg_sleep(30)'))),
  await codeOf(() => pool.query('table absent')),
])
show('metrics', (await registry.metrics()).includes('node="reader"'))
stopMetrics()
await Promise.all([pool.end(), ofLibrary.end()])
