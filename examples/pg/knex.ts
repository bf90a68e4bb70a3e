import knex from 'knex'
import pg from 'postgres-resolver/pg'

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, replicas: [process.env.REPLICA_URL] })
const db = knex({ client: 'pg', connectionPool: pool })

await db('books').insert({ title: 'Knex' })
console.log(JSON.stringify(await db('books').select('title')))
await db.destroy()
await pool.end()
