import { PrismaPg } from '@prisma/adapter-pg'
import pg from 'postgres-resolver/pg'
// From `npx prisma generate --schema examples/pg/schema.prisma`.
import { PrismaClient } from './generated/client.js'

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, replicas: process.env.REPLICA_URL })
const db = new PrismaClient({ adapter: new PrismaPg(pool) })

await db.book.create({ data: { title: 'Prisma' } })
console.log(JSON.stringify(await db.book.findMany({ select: { title: true } })))
await db.$disconnect()
await pool.end()
