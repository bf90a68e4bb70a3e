import knex from 'knex'
import { BOOKS, type Library } from './library.js'

export const open: Library = async (pg, options) => {
  const pool = new pg.Pool(options)
  const db = knex({ client: 'pg', connectionPool: pool })
  const operations = (on) => ({
    create: async (book) => (await on('books').insert(book).returning('*'))[0],
    update: (id, title) => on('books').where({ id }).update({ title }),
    remove: (id) => on('books').where({ id }).delete(),
    list: () => on('books').orderBy('id'),
  })
  const migrationSource = {
    getMigrations: async () => ['books'],
    getMigrationName: (name) => name,
    getMigration: async () => ({ up: (on) => on.raw(BOOKS), down: (on) => on.schema.dropTable('books') }),
  }
  return {
    ...operations(db),
    find: (id) => db('books').where({ id }).first(),
    transaction: (body) => db.transaction((trx) => trx.transaction((savepoint) => body(operations(savepoint)))),
    // Knex releases a stream's client twice if it has checked it out itself, which pg's own pool refuses too.
    stream: async () =>
      db('books')
        .orderBy('id')
        .connection(await pool.connect())
        .stream({ batchSize: 2 }),
    migrate: () => db.migrate.latest({ migrationSource }),
    close: () => db.destroy().then(() => pool.end()),
  }
}
