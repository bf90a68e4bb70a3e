import pg from 'postgres-resolver/pg'
import { DataSource, EntitySchema } from 'typeorm'

const Book = new EntitySchema<{ id: number; title: string }>({
  name: 'books',
  columns: { id: { type: 'int', primary: true, generated: true }, title: { type: 'text' } },
})

const db = new DataSource({
  type: 'postgres',
  url: process.env.DATABASE_URL,
  driver: pg.withOptions({ replicas: process.env.REPLICA_URL }),
  entities: [Book],
})

await db.initialize()
await db.manager.insert(Book, { title: 'TypeORM' })
console.log(JSON.stringify(await db.manager.find(Book, { select: { title: true } })))
await db.destroy()
