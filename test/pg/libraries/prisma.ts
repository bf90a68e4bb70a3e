import { PrismaPg } from '@prisma/adapter-pg'
import { generatePrismaClient } from '../prisma-client.js'
import { BOOKS, type Library } from './library.js'

let generated: Promise<Record<string, unknown>> | undefined

export const open: Library = async (pg, options) => {
  generated ??= import(generatePrismaClient())
  const adapter = new PrismaPg(new pg.Pool(options), { disposeExternalPool: true })
  const db = new (await generated).PrismaClient({ adapter })
  const operations = ({ book }) => ({
    create: (data) => book.create({ data }),
    update: (id, title) => book.update({ where: { id }, data: { title } }),
    remove: (id) => book.delete({ where: { id } }),
    list: () => book.findMany({ orderBy: { id: 'asc' } }),
  })
  return {
    ...operations(db),
    find: (id) => db.book.findUnique({ where: { id } }),
    transaction: (body) => db.$transaction((tx) => body(operations(tx)), { isolationLevel: 'Serializable' }),
    // Prisma Migrate has a connection of its own. This is how a script goes through the driver adapter.
    migrate: async () => (await adapter.connect()).executeScript(BOOKS),
    close: () => db.$disconnect(),
  }
}
