import { DataTypes, Sequelize } from 'sequelize'
import type { Library } from './library.js'

const COLUMNS = {
  id: { type: DataTypes.INTEGER, primaryKey: true, autoIncrement: true },
  title: DataTypes.TEXT,
  price: DataTypes.DECIMAL,
  tags: DataTypes.ARRAY(DataTypes.TEXT),
  details: DataTypes.JSONB,
  published: DataTypes.DATE,
}

export const open: Library = async (pg, { connectionString, ...ours }) => {
  const db = new Sequelize(connectionString, {
    dialectModule: pg.withOptions?.(ours) ?? pg,
    timezone: '+09:00',
    logging: false,
  })
  const Book = db.define('books', COLUMNS, { timestamps: false })
  const attributes = { include: [[db.literal('published::text'), 'local']] }
  const operations = (transaction) => ({
    create: async (book) => (await Book.create(book, { transaction })).toJSON(),
    update: (id, title) => Book.update({ title }, { where: { id }, transaction }),
    remove: (id) => Book.destroy({ where: { id }, transaction }),
    list: () => Book.findAll({ attributes, order: ['id'], raw: true, transaction }),
  })
  return {
    ...operations(undefined),
    find: (id) => Book.findByPk(id, { attributes, raw: true }),
    transaction: (body) => db.transaction((transaction) => body(operations(transaction))),
    async migrate() {
      const queries = db.getQueryInterface()
      await db.transaction(async (transaction) => {
        await queries.createTable('books', { id: COLUMNS.id }, { transaction })
        await queries.addColumn('books', 'title', COLUMNS.title, { transaction })
      })
      await db.sync({ alter: true })
      return queries.describeTable('books')
    },
    close: () => db.close(),
  }
}
