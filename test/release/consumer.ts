import type driver from 'postgres'
import postgres, { type Options, PostgresError, ResolverError, type Row, type Sql } from 'postgres-resolver'
import { handler, middleware } from 'postgres-resolver/http'
import { opentelemetry } from 'postgres-resolver/opentelemetry'
import { prometheus } from 'postgres-resolver/prometheus'
import { sharded } from 'postgres-resolver/sharding'

// Compiled against the packed declarations, and never run.

const options: Options = {
  max: 5,
  replicas: [process.env.REPLICA, { host: 'b', weight: 2 }],
  transform: postgres.camel,
}
const sql = postgres(process.env.DATABASE_URL, options)
const typed = postgres({ types: { big: postgres.BigInt } })

export const clients: [driver.Sql, Sql, postgres.Sql, driver.Sql<{ big: bigint }>] = [
  sql,
  sql.primary,
  sql.replica,
  typed,
]
export const rows: postgres.RowList<Row[]> = await typed`select ${typed.typed.big(1n)}`
export const id: number = await sql.transaction(async (tx) => (await tx<[{ id: number }]>`select 1 as id`)[0].id)
export const nested: string = await sql.begin((tx: postgres.TransactionSql) => tx.savepoint(() => 'a'))
export const isOurs = (error: unknown): boolean => error instanceof ResolverError || error instanceof PostgresError
export const stops: (() => void)[] = [prometheus(sql), opentelemetry(sql)]

const shards = sharded({ shards: { a: sql, b: sql } })
export const all: driver.Sql = shards
sql.cluster.on('failover', ({ to }) => to.length)

export const respond: (request: Request, id: number) => Promise<Response> = handler(shards, (_, id: number) =>
  Response.json(id),
)

// @ts-expect-error: not an option
middleware(sql, { ownWritesOnly: true })
// @ts-expect-error: not a shard
shards.shard('c')
// @ts-expect-error: not a balancer
postgres({ balancer: 'fastest' })
// @ts-expect-error: not a bigint
typed.typed.big('1')
