import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { expect, test, vi } from 'vitest'
import { pauseAfterCatchingUp } from '../footprint/replay.js'
import { closing, connect, ownCluster, postgres, sharedCluster, until } from '../support/index.js'

const schema = 'create table logins (id int primary key); insert into logins select generate_series(1, 100)'
const cluster = sharedCluster({ replicas: 1, schema })
const OPTIONS = { max_wait: 0, max_lag: 600 }

let lastId = 1
const logOut = (sql) => sql`delete from logins where id = ${++lastId}`
const look = async (sql, id = lastId) =>
  (await sql`select count(*) > 0 as found, pg_is_in_recovery() as standby from logins where id = ${id}`)[0]

const spelledOtherwise = (url: string) => `${url.replace('127.0.0.1', '0x7f.1')}?application_name=other`

async function secondCopy() {
  vi.resetModules()
  const copy = (await import('../../src/index.js')).default
  expect(copy).not.toBe(postgres)
  return copy
}

test.each([
  ['another client', async () => postgres],
  ['a client of a second copy of the package', secondCopy],
])('%s sees a write, however its URLs are spelled, and waits for no unrelated one', async (_, load) => {
  const writer = connect(cluster, OPTIONS)
  const [primary, ...replicas] = cluster.servers.map(({ url }) => spelledOtherwise(url))
  const reader = closing((await load())(primary, { ...OPTIONS, replicas }))
  await pauseAfterCatchingUp(cluster, writer, reader)
  await logOut(writer)
  await until(async () => (await look(writer, 1)).standby)
  expect(await look(reader)).toEqual({ found: false, standby: false })
  await until(async () => (await look(reader, 1)).standby)
  expect(await reader.session(() => look(reader))).toEqual({ found: true, standby: true })
})

test('a client sees the write that another has just finished', async () => {
  const [writer, reader] = [connect(cluster, OPTIONS), connect(cluster, OPTIONS)]
  await pauseAfterCatchingUp(cluster, writer, reader)
  await logOut(writer)
  expect((await look(reader)).found).toBe(false)
})

test.each([
  ['is made after the write', async () => {}],
  ['is made after the writer has ended', (writer) => writer.end()],
])('a client that %s sees it', async (_, then) => {
  const writer = connect(cluster, OPTIONS)
  await pauseAfterCatchingUp(cluster, writer)
  await logOut(writer)
  await then(writer)
  expect((await look(connect(cluster, OPTIONS))).found).toBe(false)
  const inTransaction = await connect(cluster, OPTIONS).replica.begin((tx) => look(tx))
  expect(inTransaction.found).toBe(false)
})

test('a client that has ended holds up no later one whose replica has its writes', async () => {
  const writer = connect(cluster, OPTIONS)
  await cluster.replicas[0].resumeReplay()
  await logOut(writer)
  await writer.end()
  await cluster.caughtUp()
  await cluster.replicas[0].pauseReplay()
  await cluster.primary.admin.begin(async (tx) => {
    await tx`insert into logins values (999)`
    expect(await look(connect(cluster, OPTIONS))).toEqual({ found: false, standby: true })
  })
})

test('the write of a client without replicas is seen', async () => {
  const reader = connect(cluster, OPTIONS)
  await pauseAfterCatchingUp(cluster, reader)
  await logOut(closing(postgres(cluster.primary.url.replace('127.0.0.1', 'localhost'))))
  expect((await look(reader)).found).toBe(false)
})

test('a write to another cluster holds up no read, though both were copied from one', async () => {
  const other = await ownCluster({ replicas: 1, schema })
  const reader = connect(cluster, OPTIONS)
  await pauseAfterCatchingUp(cluster, reader)
  await cluster.primary.admin`insert into logins values (1000)`
  await logOut(connect(other, OPTIONS))
  expect(await look(reader)).toEqual({ found: true, standby: true })
})

test('a client that has written and ended can be collected', async () => {
  setFlagsFromString('--expose-gc')
  const collect = runInNewContext('gc')
  const logger = await (async () => {
    const logger = { debug() {}, info() {}, warn() {}, error() {} }
    const sql = postgres(cluster.primary.url, { replicas: [cluster.replicas[0].url], logger })
    await logOut(sql)
    await sql.end()
    return new WeakRef(logger)
  })()
  await until(() => {
    collect()
    return logger.deref() === undefined
  })
})
