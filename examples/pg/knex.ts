import knex from 'knex'
// @ts-expect-error Knex has no types for its dialects.
import PostgresDialect from 'knex/lib/dialects/postgres/index.js'
import pg from 'postgres-resolver/pg'

const driver = pg.withOptions({ replicas: process.env.REPLICA_URL })

class Dialect extends PostgresDialect {
  _driver() {
    return driver
  }
}

const db = knex({ client: Dialect as unknown as typeof knex.Client, connection: process.env.DATABASE_URL })

await db('books').insert({ title: 'Knex' })
console.log(JSON.stringify(await db('books').select('title')))
await db.destroy()
