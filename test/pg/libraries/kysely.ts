import { CompiledQuery, Kysely, Migrator, PostgresDialect, sql } from 'kysely'
import Cursor from 'pg-cursor'
import { BOOKS, type Library } from './library.js'

export const open: Library = async (pg, options) => {
  const db = new Kysely({
    dialect: new PostgresDialect({
      pool: new pg.Pool(options),
      cursor: Cursor,
      onCreateConnection: async (connection) =>
        void (await connection.executeQuery(CompiledQuery.raw("set time zone 'Asia/Tokyo'"))),
    }),
  })
  const all = (on) => on.selectFrom('books').selectAll().select(sql`published::text`.as('local')).orderBy('id')
  const operations = (on) => ({
    create: (book) => on.insertInto('books').values(book).returningAll().executeTakeFirst(),
    update: (id, title) => on.updateTable('books').set({ title }).where('id', '=', id).execute(),
    remove: (id) => on.deleteFrom('books').where('id', '=', id).execute(),
    list: () => all(on).execute(),
  })
  return {
    ...operations(db),
    find: (id) => all(db).where('id', '=', id).executeTakeFirst(),
    transaction: (body) =>
      db
        .transaction()
        .setIsolationLevel('serializable')
        .execute((trx) => body(operations(trx))),
    stream: async () => all(db).stream(2),
    async migrate() {
      const getMigrations = async () => ({ books: { up: async (on) => void (await sql.raw(BOOKS).execute(on)) } })
      const { error, results } = await new Migrator({ db, provider: { getMigrations } }).migrateToLatest()
      if (error) throw error
      return results
    },
    close: () => db.destroy(),
  }
}
