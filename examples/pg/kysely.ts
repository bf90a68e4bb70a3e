import { Kysely, PostgresDialect } from 'kysely'
import Cursor from 'pg-cursor'
import pg from 'postgres-resolver/pg'

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, replicas: process.env.REPLICA_URL })
const db = new Kysely<{ books: { title: string } }>({ dialect: new PostgresDialect({ pool, cursor: Cursor }) })

await db.insertInto('books').values({ title: 'Kysely' }).execute()
console.log(JSON.stringify(await db.selectFrom('books').select('title').execute()))
await db.destroy()
