import { createHash } from 'node:crypto'
import postgres, { type ClusterStatus, type Options, type QueryEvent, ResolverError } from 'postgres-resolver'
import { opentelemetry } from 'postgres-resolver/opentelemetry'
import { prometheus } from 'postgres-resolver/prometheus'
import { sharded } from 'postgres-resolver/sharding'
import { Registry } from 'prom-client'

// A program written for release 0.1.0, which printed written-for-0.1.0.txt. Change neither to make a test pass.
// The replica's replay is paused while it runs.

const show = (name: string, value: unknown): void => console.log(`${name}: ${JSON.stringify(value)}`)
const codeOf = async (run: () => unknown): Promise<string> => {
  try {
    await run()
    return 'no error'
  } catch (error) {
    return error instanceof ResolverError ? error.code : `SQLSTATE ${(error as postgres.PostgresError).code}`
  }
}

const options: Options = {
  primary: { url: process.env.PRIMARY, name: 'writer' },
  replicas: [{ url: process.env.REPLICA, name: 'reader', weight: 2, balanced: false }],
  balancer: 'least-busy',
  consistency: 'read-your-writes',
  max_wait: 0.02,
  max_lag: 600,
  fallback: true,
  allow_stale: false,
  retries: 2,
  failover: true,
  failover_timeout: 10,
  health: { interval: 1, timeout: 20 },
  classify: (text) => (text.includes('audited') ? 'write' : undefined),
  read_functions: [],
  write_functions: [/^audit_/],
  primary_tables: ['ledger'],
  session_state: 'pin',
  parser: 'auto',
  max_in_flight: 100,
}
const [sql, elsewhere] = [postgres(options), postgres(options)]
const registry = new Registry()
const stops = [prometheus(sql, { registry }), opentelemetry(sql)]
const events: QueryEvent[] = []
sql.cluster.on('query', (event) => events.push(event))

const look = async (client: postgres.Sql) =>
  (await client`select count(*)::int as items, pg_is_in_recovery() as standby from items`)[0]

const { healthy, nodes }: ClusterStatus = await sql.cluster.ping()
await elsewhere.cluster.ping()
show('status', [healthy, nodes.map(({ name, role, alive, error, positions }) => [name, role, alive, error, positions])])
show('a read', await sql.with({ label: 'count', timeout: 30 }, () => look(sql)))
const token = await sql.session(async () => {
  await sql`insert into items values (1)`
  return await sql.token()
})
show('a read after a write', await look(sql))
show('eventual', await sql.with({ consistency: 'eventual' }, () => look(sql)))
show('another session', await sql.session(() => look(sql)))
show('fixed targets', [await look(sql.primary), await elsewhere.session(() => look(elsewhere.replica))])
show(
  'events',
  events
    .slice(0, 3)
    .map(({ node, role, reason, label, command, attempts, outcome, code, fallback }) =>
      [node, role, reason, label, command, attempts, outcome, code, fallback].join(' '),
    ),
)
show('metrics', (await registry.metrics()).includes('node="reader"'))
for (const text of ['table items', 'select 1 as audited', 'select from items for update'])
  show(text, (await sql.route(text)).target)

/** A token as 0.1.0 lays it out, and so as applications have stored it. */
function storedToken(system: bigint, lsn: bigint): string {
  const bytes = Buffer.alloc(27)
  bytes.writeBigInt64BE(system, 0)
  bytes.writeUInt32BE(1, 8)
  bytes.writeBigUInt64BE(lsn, 12)
  bytes.writeUIntBE(Date.now(), 20, 6)
  bytes[26] = bytes.subarray(0, 26).reduce((sum, byte) => (sum * 31 + byte) % 251, 0)
  return `v1${bytes.toString('base64url')}`
}
const [{ system, lsn }] = await sql.primary<[{ system: string; lsn: string }]>`
  select system_identifier as system, pg_current_wal_lsn() - '0/0' as lsn from pg_control_system()`
const [ahead, behind] = [storedToken(BigInt(system), BigInt(lsn)), storedToken(BigInt(system), 1n)]
show('a new token', [token.length, token.slice(0, 18) === ahead.slice(0, 18)])
for (const [name, after] of Object.entries({ token, ahead, behind, none: '' }))
  show(`after ${name}`, await elsewhere.session({ after }, () => look(elsewhere)))

const shards = sharded({ shards: { east: postgres(options), west: postgres(options), north: postgres(options) } })
await shards.each((shard) => shard.cluster.ping())
const names = ['east', 'west', 'north'] as const
const shardOf = (key: string | number | bigint) =>
  shards.withKey(key, () => names.find((name) => shards.shard(name).cluster === shards.cluster))
show('shard keys', [1, 2, 3, 4, 5, 6, 7n, 2n ** 70n, 'a', 'tenant-42', 'ténant', '1'].map(shardOf))
const after = `s1${createHash('sha256').update('west').digest().subarray(0, 6).toString('base64url')}${ahead}`
show(
  'a sharded token',
  await shards.session({ after }, () => Promise.all(names.map((name) => look(shards.shard(name))))),
)

await sql.transaction(async (tx) => {
  tx.afterCommit(() => show('committed', true))
  await sql`insert into items values (2)`
  show('a savepoint', await codeOf(() => sql.transaction(() => sql`insert into items values (3), (1 / 0)`)))
})
const byId = await sql.prepareStatement('select id from items where id >= $1 order by id')
show('prepared', await byId.execute([1]))
await byId.close()

show('errors', [
  await codeOf(() => postgres({ maxLag: 1 } as Options)),
  await codeOf(() => sql.session({ after: 'nonsense' }, () => {})),
  await codeOf(() => sql.with({ timeout: 0.05 }, () => sql`select pg_sleep(30)`)),
  await codeOf(() => elsewhere.session(() => elsewhere.replica`delete from items`)),
  await codeOf(() => shards`select 1`),
])

for (const stop of stops) stop()
await Promise.all([sql.end(), elsewhere.end(), shards.end()])
