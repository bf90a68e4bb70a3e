import { sql as raw } from 'drizzle-orm'
import { integer, pgTable, text } from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/postgres-js'
import { expect, onTestFinished, test } from 'vitest'
import { connect, errorOf, isOnReplica, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `
    reset role; create role tenant; grant tenant to app; set local role app;
    create table invoices (tenant text, total int); insert into invoices values ('a', 1), ('b', 2);
    alter table invoices enable row level security; grant all on invoices to tenant;
    create policy own on invoices using (tenant = current_setting('app.tenant'))`,
})

const invoices = pgTable('invoices', { tenant: text(), total: integer() })
const asA = { role: 'tenant', settings: { 'app.tenant': 'a' } }
const tenantsOf = (rows) => rows.map(({ tenant }) => tenant).sort()

function open() {
  const sql = connect(cluster)
  return { sql, db: drizzle(sql) }
}

test.each([
  ['a builder', ({ sql, db }) => sql.with(asA, () => db.select().from(invoices))],
  [
    'a builder that is extended',
    ({ sql, db }) =>
      sql
        .with(asA, () => db.select().from(invoices))
        .limit(5)
        .execute(),
  ],
  ['an update', ({ sql, db }) => sql.with(asA, () => db.update(invoices).set({ total: raw`total` }).returning())],
  [
    'a list of builders',
    async ({ sql, db }) => (await Promise.all(sql.with(asA, () => [db.select().from(invoices)])))[0],
  ],
  ['a query that was made outside', ({ sql }, query = sql`select tenant from invoices`) => sql.with(asA, () => query)],
  [
    'a builder from an inner scope',
    ({ sql, db }) => sql.with(asA, () => sql.session(() => db.select().from(invoices))),
  ],
  [
    'a builder from a transaction',
    ({ sql, db }) => sql.with(asA, () => sql.transaction(() => db.select().from(invoices))),
  ],
])("%s that a callback returns runs as the scope's tenant", async (_, run) => {
  expect(tenantsOf(await run(open()))).toEqual(['a'])
})

test('what follows the returned builder is outside the scope', async () => {
  const { sql, db } = open()
  const after = sql.with(asA, () => db.select().from(invoices)).then(() => db.select().from(invoices))
  expect(tenantsOf(await after)).toEqual(['a', 'b'])
})

test('a builder that a transaction returns is part of it', async () => {
  const { sql, db } = open()
  const undone = sql.transaction(async () => {
    await sql.transaction(() => db.delete(invoices))
    throw new Error('undo')
  })
  await errorOf(undone)
  const [{ isInside }] = await sql.transaction({ read_only: true }, () =>
    db
      .select({ isInside: raw`current_setting('transaction_read_only') = 'on' and not pg_is_in_recovery()` })
      .from(invoices),
  )
  expect([isInside, tenantsOf(await sql`select tenant from invoices`)]).toEqual([true, ['a', 'b']])
})

test("a builder that a session returns waits for that session's token", async () => {
  const { sql, db } = open()
  const writer = connect(cluster)
  await until(() => isOnReplica(sql))
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  await writer`update invoices set total = 7 where tenant = 'b'`
  const after = await writer.token()
  const rows = await sql.session({ after }, () => db.select().from(invoices).where(raw`tenant = 'b'`))
  expect(rows).toEqual([{ tenant: 'b', total: 7 }])
})
