import { drizzle } from 'drizzle-orm/node-postgres'
import { pgTable, serial, text } from 'drizzle-orm/pg-core'
import pg from 'postgres-resolver/pg'

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, replicas: process.env.REPLICA_URL })
const db = drizzle(pool)

const books = pgTable('books', { id: serial().primaryKey(), title: text() })

await db.insert(books).values({ title: 'Drizzle' })
console.log(JSON.stringify(await db.select({ title: books.title }).from(books)))
await pool.end()
