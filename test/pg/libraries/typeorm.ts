import { DataSource, EntitySchema } from 'typeorm'
import { BOOKS, type Library } from './library.js'

const Book = new EntitySchema({
  name: 'books',
  columns: {
    id: { type: 'int', primary: true, generated: true },
    title: { type: 'text' },
    price: { type: 'numeric' },
    tags: { type: 'text', array: true },
    details: { type: 'jsonb' },
    published: { type: 'timestamptz' },
  },
})

class Books1700000000000 {
  up = (runner) => runner.query(BOOKS)
  down = (runner) => runner.dropTable('books')
}

export const open: Library = async (pg, { connectionString, ...extra }) => {
  const source = await new DataSource({
    type: 'postgres',
    driver: pg,
    url: connectionString,
    extra,
    entities: [Book],
    migrations: [Books1700000000000],
  }).initialize()
  const operations = (manager) => ({
    create: (book) => manager.save(Book, { ...book }),
    update: (id, title) => manager.update(Book, id, { title }),
    remove: (id) => manager.delete(Book, id),
    list: () => manager.find(Book, { order: { id: 'ASC' } }),
  })
  return {
    ...operations(source.manager),
    find: (id) => source.manager.findOneBy(Book, { id }),
    transaction: (body) => source.transaction('SERIALIZABLE', (manager) => body(operations(manager))),
    stream: () => source.createQueryBuilder(Book, 'book').orderBy('book.id').stream(),
    migrate: async () => (await source.runMigrations()).map(({ name }) => name),
    close: () => source.destroy(),
  }
}
