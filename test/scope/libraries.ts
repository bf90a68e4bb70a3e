import { sql as raw } from 'drizzle-orm'
import type { PlaceOrder } from './random-ends.js'

export const withDrizzle = (db): PlaceOrder => {
  const insert = (on, id, part) => on.execute(raw`insert into orders (id, part) values (${id}, ${part})`)
  return async (id, isLone) =>
    isLone
      ? insert(db, id, 1)
      : db.transaction((tx) => insert(tx, id, 1).then(() => tx.transaction((inner) => insert(inner, id, 2))))
}

export const withKysely = (db): PlaceOrder => {
  const insert = (on, id, part) => on.insertInto('orders').values({ id, part }).execute()
  return (id, isLone) =>
    isLone ? insert(db, id, 1) : db.transaction().execute((tx) => insert(tx, id, 1).then(() => insert(tx, id, 2)))
}

export const withKnex = (db): PlaceOrder => {
  const insert = (on, id, part) => on('orders').insert({ id, part })
  return async (id, isLone) =>
    isLone ? insert(db, id, 1) : db.transaction((tx) => insert(tx, id, 1).then(() => insert(tx, id, 2)))
}
