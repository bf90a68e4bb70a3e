import { asTheyAre, below, type Mix } from './mix.js'

// SmallBank's five programs, equally often. Balance is the only one that does not write.

const CUSTOMERS = 18_000
const HOTSPOT = 1000

const customer = (random) => `customer ${below(random, random() < 0.9 ? HOTSPOT : CUSTOMERS)}`
const idOf = async (sql, name: string) =>
  (await sql`select customer_id from account where name = ${name}`)[0].customer_id

/** The body adds to the balances, and each change is reported once the transaction has committed. */
const inTransaction =
  (body) =>
  async ({ writer, random, wrote }) => {
    const changed = []
    await writer.begin(async (sql) => {
      const balance = async (table: string, id: number) =>
        Number((await sql`select balance from ${sql(table)} where customer_id = ${id}`)[0].balance)
      const add = async (table: string, id: number, amount: number) => {
        await sql`update ${sql(table)} set balance = balance + ${amount}, version = version + 1 where customer_id = ${id}`
        changed.push(`${table} ${id}`)
      }
      await body({ balance, add, anyCustomer: () => idOf(sql, customer(random)) })
    })
    wrote(...changed)
  }

export const smallBank: Mix = {
  schema: `
    create table account (name text primary key, customer_id int not null unique);
    insert into account select 'customer ' || id, id from generate_series(0, ${CUSTOMERS - 1}) id;
    create table saving (customer_id int primary key references account (customer_id), balance numeric, version int);
    create table checking (customer_id int primary key references account (customer_id), balance numeric, version int);
    insert into saving select customer_id, 10000, 0 from account;
    insert into checking select customer_id, 10000, 0 from account;
    analyze account, saving, checking;`,
  open: asTheyAre,
  operations: {
    balance: [
      20,
      async ({ reader: sql, random, read }) => {
        const [{ customer_id: id }] = await read(
          sql`select customer_id, inet_server_port() as port from account where name = ${customer(random)}`,
          () => [],
        )
        for (const table of ['saving', 'checking'])
          await read(
            sql`select balance, version, inet_server_port() as port from ${sql(table)} where customer_id = ${id}`,
            ([row]) => [[[`${table} ${id}`], row.version]],
          )
      },
    ],
    depositChecking: [20, inTransaction(async ({ add, anyCustomer }) => add('checking', await anyCustomer(), 1.3))],
    transactSaving: [20, inTransaction(async ({ add, anyCustomer }) => add('saving', await anyCustomer(), 20.2))],
    amalgamate: [
      20,
      inTransaction(async ({ balance, add, anyCustomer }) => {
        // In order, so that two of these cannot deadlock.
        const [from, to] = [await anyCustomer(), await anyCustomer()].sort((left, right) => left - right)
        const [saving, checking] = [await balance('saving', from), await balance('checking', from)]
        await add('saving', from, -saving)
        await add('checking', from, -checking)
        await add('checking', to, saving + checking)
      }),
    ],
    writeCheck: [
      20,
      inTransaction(async ({ balance, add, anyCustomer }) => {
        const id = await anyCustomer()
        const total = (await balance('saving', id)) + (await balance('checking', id))
        await add('checking', id, total < 5 ? -6 : -5)
      }),
    ],
  },
}
