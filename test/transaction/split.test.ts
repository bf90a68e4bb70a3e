import { expect, onTestFinished, test } from 'vitest'
import { closing, connect, driver, errorOf, isOnReplica, sharedCluster, until } from '../support/index.js'
import { compareHistories, rawTransaction, SCHEMA } from './split-histories.js'

const cluster = sharedCluster({ replicas: 1, schema: SCHEMA })

async function open(options = {}) {
  const sql = connect(cluster, { transactions: 'split', ...options })
  await until(() => sql.begin(isOnReplica))
  return sql
}

const queryOn = (sql) => async (text, values) => [...(await sql.unsafe(text, values))]
const handleOf = (tx) => ({ query: queryOn(tx), savepoint: (body) => tx.savepoint((inner) => body(handleOf(inner))) })
const byBegin = (sql) => (mode, body) => sql.begin(mode, (tx) => body(handleOf(tx)))
const onReserved = (sql) => async (mode, body) => {
  const reserved = await sql.reserve()
  await rawTransaction(queryOn(reserved), mode, body).finally(() => reserved.release())
}
const onPool = (sql) => (mode, body) => rawTransaction(queryOn(sql), mode, body)

test.each([
  ['begin', {}, byBegin, byBegin],
  ['transaction', {}, byBegin, (sql) => (mode, body) => sql.transaction(mode, (tx) => body(handleOf(tx)))],
  ['a reserved connection', {}, onReserved, onReserved],
  ['a lazy connection', { reserve: 'lazy' }, onReserved, onReserved],
  ['the pool under max: 1', { max: 1 }, onPool, onPool],
])(
  'random transactions by %s give the rows, errors and final state of the bare driver',
  async (_, options, bareWay, way) => {
    const bare = closing(driver(cluster.primary.url, { max: 1, onnotice() {} }))
    await compareHistories(cluster.primary.admin, bareWay(bare), way(await open(options)), 30)
  },
)

test('reads use the replica until the first write or lock, and only where splitting is asked for', async () => {
  const sql = await open()
  const around = (text) =>
    sql.begin(async (tx) => [await isOnReplica(tx), await tx.unsafe(text).then(() => isOnReplica(tx))])
  expect([await around("set local work_mem = '8MB'"), await around('select pg_advisory_xact_lock(1)')]).toEqual([
    [true, true],
    [true, false],
  ])
  await until(() => sql.begin(isOnReplica))
  expect(await around("insert into ledger values ('first write', 1)")).toEqual([true, false])
  expect(await sql.begin('isolation level serializable', isOnReplica)).toBe(false)
  expect(await sql.primary.begin(isOnReplica)).toBe(false)
  expect(await connect(cluster).begin(isOnReplica)).toBe(false)
})

test("a scope's role and settings hold on the replica, under the transaction's own", async () => {
  const sql = await open()
  const read = async (tx) => (await tx`select min(tenant), pg_is_in_recovery() from invoices`.values())[0]
  await until(async () => (await sql.begin(read))[1])
  const seen = await sql.with({ role: 'tenant', settings: { 'app.tenant': 't1' } }, () =>
    sql.begin(async (tx) => [
      await read(tx),
      await tx`set local app.tenant = 't2'`.then(() => read(tx)),
      await sql.with({ settings: { 'app.tenant': 't0' } }, () => read(tx)),
    ]),
  )
  expect(seen).toEqual([
    ['t1', true],
    ['t2', true],
    ['t0', true],
  ])
})

test('a read that fails on the replica aborts its transaction on the server', async () => {
  const sql = await open()
  const reserved = await sql.reserve()
  await reserved`begin`
  const codes = [(await errorOf(reserved`select 1 / 0`)).code, (await errorOf(reserved`select 1`)).code]
  await reserved`rollback`
  reserved.release()
  expect(codes).toEqual(['22012', '25P02'])
})

test('a transaction does not wait for a replica that lacks a write', async () => {
  const sql = await open({ max_wait: 100, fallback: false })
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  await sql`insert into ledger values ('late', 1)`
  expect(await sql.begin((tx) => tx`select n, pg_is_in_recovery() from ledger where run = 'late'`.values())).toEqual([
    [1, false],
  ])
})
