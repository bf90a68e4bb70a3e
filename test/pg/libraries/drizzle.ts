import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { eq, sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/node-postgres'
import { migrate } from 'drizzle-orm/node-postgres/migrator'
import { jsonb, numeric, pgTable, serial, text, timestamp } from 'drizzle-orm/pg-core'
import { BOOKS, type Library } from './library.js'

const books = pgTable('books', {
  id: serial().primaryKey(),
  title: text(),
  price: numeric(),
  tags: text().array(),
  details: jsonb(),
  published: timestamp({ withTimezone: true }),
})

export const open: Library = async (pg, options) => {
  const pool = new pg.Pool(options)
  const db = drizzle(pool)
  const byId = db
    .select()
    .from(books)
    .where(eq(books.id, sql.placeholder('id')))
    .prepare('book')
  const operations = (on) => ({
    create: async (book) => (await on.insert(books).values(book).returning())[0],
    update: (id, title) => on.update(books).set({ title }).where(eq(books.id, id)).returning(),
    remove: (id) => on.delete(books).where(eq(books.id, id)).returning(),
    list: () => on.select().from(books).orderBy(books.id),
  })
  return {
    ...operations(db),
    find: async (id) => (await byId.execute({ id }))[0],
    transaction: (body) => db.transaction((tx) => body(operations(tx)), { isolationLevel: 'repeatable read' }),
    async migrate() {
      const folder = mkdtempSync(join(tmpdir(), 'drizzle-'))
      mkdirSync(join(folder, 'meta'))
      writeFileSync(
        join(folder, 'meta/_journal.json'),
        JSON.stringify({ entries: [{ idx: 0, when: 1, tag: 'books' }] }),
      )
      writeFileSync(join(folder, 'books.sql'), BOOKS)
      await migrate(db, { migrationsFolder: folder, migrationsSchema: 'public' }).finally(() =>
        rmSync(folder, { recursive: true }),
      )
    },
    close: () => pool.end(),
  }
}
