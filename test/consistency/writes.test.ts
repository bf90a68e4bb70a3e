import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { connect, errorOf, everyNodeUp, ITEMS, isVersion4, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({
  schema: `${ITEMS} create function add_item(text) returns void language sql as 'insert into items (name) values ($1)'`,
})

const INSERT = 'insert into items (name) values ($1)'
const folder = mkdtempSync(join(tmpdir(), 'file-'))
writeFileSync(join(folder, 'insert.sql'), INSERT)
afterAll(() => rmSync(folder, { recursive: true }))
beforeAll(() => cluster.primary.admin.unsafe('alter role app replication; create publication alltables for all tables'))

const insert = (sql, name) => sql`insert into items (name) values (${name})`
const isThere = async (sql, name) => (await sql`select from items where name = ${name}`).length === 1

/** Each writes, and may return its own way of looking for what it wrote. */
const paths = {
  tagged: insert,
  unsafe: (sql, name) => sql.unsafe(INSERT, [name]),
  file: (sql, name) => sql.file(join(folder, 'insert.sql'), [name]),
  ...(isVersion4 && { batch: (sql, name) => sql.batch([sql`select 1`, insert(sql, name)]) }),
  prepared: async (sql, name) => (await sql.prepareStatement(INSERT)).execute([name]),
  begin: (sql, name) => sql.begin((tx) => insert(tx, name)),
  transaction: (sql, name) => sql.transaction(() => insert(sql, name)),
  'sql.primary': (sql, name) => insert(sql.primary, name),
  "a node's client": (sql, name) => insert(sql.cluster.pick('primary').sql, name),
  'a reserved connection still held': async (sql, name) => {
    const reserved = await sql.reserve()
    await insert(reserved, name)
    return () => isThere(sql, name).finally(reserved.release)
  },
  COPY: async (sql, name) => pipeline(Readable.from([`${name}\n`]), await sql`copy items (name) from stdin`.writable()),
  'a large object': async (sql) => {
    const count = async (client) => (await client`select count(*)::int as n from pg_largeobject_metadata`)[0].n
    const before = await count(cluster.primary.admin)
    await (await sql.largeObject()).close()
    return async () => (await count(sql)) === before + 1
  },
  'a function': (sql, name) => sql`select add_item(${name})`,
  DDL: async (sql, name) => {
    await sql`create table ${sql(name)} ()`
    return async () => (await sql`select from ${sql(name)}`).length === 0
  },
  'a string that fails after its COMMIT': (sql, name) =>
    sql
      .reserve()
      .then((reserved) =>
        errorOf(reserved.unsafe(`begin; select add_item('${name}'); commit; select 1 / 0`)).finally(reserved.release),
      ),
  'synchronous_commit = off': (sql, name) =>
    sql.begin((tx) => [tx`set local synchronous_commit = off`, insert(tx, name)]),
}

let serial = 0

describe.each([
  ['with no delay', 0],
  ['with replay delayed by 50 ms', 50],
  ['with replay delayed by 200 ms', 200],
  ['with one replica paused', 'paused'],
])('%s', (_, delay) => {
  beforeAll(async () => {
    await cluster.caughtUp()
    if (delay === 'paused') await cluster.replicas[0].pauseReplay()
    else await Promise.all(cluster.replicas.map((replica) => replica.delayReplay(delay)))
    return () => Promise.all(cluster.replicas.flatMap((replica) => [replica.resumeReplay(), replica.delayReplay(0)]))
  })

  test.each([
    ['outside a session', (_, run) => run()],
    ['in a session', (sql, run) => sql.session(run)],
  ])('no write is missed %s', async (_, within) => {
    const sql = connect(cluster)
    await everyNodeUp(sql)
    const missed = []
    for (const [path, write] of Object.entries(paths)) {
      for (let round = 0; round < 2; round++) {
        const name = `item${serial++}`
        await within(sql, async () => {
          const look = await write(sql, name)
          if (!(await (typeof look === 'function' ? look() : isThere(sql, name)))) missed.push(path)
        })
      }
    }
    expect(missed).toEqual([])
  })

  test('a read in a listen or subscribe callback sees the commit that caused it', async () => {
    const [listener, subscriber] = [connect(cluster), connect(cluster)]
    const found = []
    await listener.listen('added', (name) =>
      found.push(
        isThere(listener, name),
        listener.session(() => isThere(listener, name)),
      ),
    )
    await subscriber.subscribe('insert:items', ({ name }) => void found.push(isThere(subscriber, name)))
    const name = `item${serial++}`
    await cluster.primary.admin.begin((tx) => [insert(tx, name), tx`select pg_notify('added', ${name})`])
    await until(() => found.length === 3)
    expect(await Promise.all(found)).toEqual([true, true, true])
  })
})
