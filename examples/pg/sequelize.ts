import pg from 'postgres-resolver/pg'
import { DataTypes, Sequelize } from 'sequelize'

const db = new Sequelize(String(process.env.DATABASE_URL), {
  dialectModule: pg.withOptions({ replicas: process.env.REPLICA_URL }),
  logging: false,
})

const Book = db.define('books', { title: DataTypes.TEXT }, { timestamps: false })

await Book.create({ title: 'Sequelize' })
console.log(JSON.stringify(await Book.findAll({ attributes: ['title'] })))
await db.close()
