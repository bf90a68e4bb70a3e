import { beforeEach, expect, onTestFinished, test } from 'vitest'
import { sharded } from '../../src/integrations/sharding/index.js'
import { connect, errorOf, ITEMS, isOnReplica, isVersion4, portOf, sharedCluster } from '../support/index.js'

const clusters = {
  east: sharedCluster({ replicas: 1, schema: ITEMS }),
  west: sharedCluster({ replicas: 1, schema: ITEMS }),
}

const open = (options = {}) =>
  sharded({ shards: { east: connect(clusters.east), west: connect(clusters.west) }, ...options })
const add = (sql, name) => sql`insert into items ${sql({ name })}`
const namesIn = async (sql) => (await sql`select name from items order by name`.values()).flat()
const stored = async () => ({
  east: await namesIn(clusters.east.primary.admin),
  west: await namesIn(clusters.west.primary.admin),
})

beforeEach(async () => {
  for (const cluster of Object.values(clusters))
    await cluster.primary.admin`delete from items`.then(() => cluster.caughtUp())
})

test('a key chooses one shard for everything inside, and each shard uses its replicas', async () => {
  const sql = open()
  for (let key = 0; key < 20; key++) await sql.withKey(key, () => add(sql, `${key}`))
  for (let key = 0; key < 20; key++) {
    for (const same of [BigInt(key), `${key}`]) expect(await sql.withKey(same, () => namesIn(sql))).toContain(`${key}`)
  }
  const { east, west } = await stored()
  expect([east.length + west.length, east.length > 0, west.length > 0]).toEqual([20, true, true])
  expect(await sql.withShard('west', () => sql.session(() => portOf(sql)))).toBe(clusters.west.replicas[0].port)
  expect(await portOf(sql.shard('east').primary)).toBe(clusters.east.primary.port)
})

test('pick replaces the hash, and changes to the parsers reach every shard', async () => {
  const sql = open({ pick: ({ region }) => region })
  sql.options.parsers[25] = (raw) => raw.toUpperCase()
  await sql.withKey({ region: 'west' }, () => sql.begin((tx) => add(tx, 'a')))
  expect([await stored(), await namesIn(sql.shard('west'))]).toEqual([{ east: [], west: ['a'] }, ['A']])
  expect(() => sql.withKey({ region: 'north' }, () => {})).toThrow('NO_SHARD')
})

test('no key, a bad key or an unknown shard gives NO_SHARD, while fragments need none', async () => {
  const sql = open()
  const attempts = [
    sql`select 1`,
    sql.begin(() => {}),
    sql.transaction(() => {}),
    sql.reserve(),
    sql.listen('a', () => {}),
    sql.withShard('north', async () => {}),
  ]
  for (const key of [undefined, null, '', Number.NaN, 2 ** 53, {}]) attempts.push(sql.withKey(key, async () => {}))
  expect(new Set((await Promise.all(attempts.map(errorOf))).map(({ code }) => code))).toEqual(new Set(['NO_SHARD']))
  const [fragment, lazy] = [sql`1`, sql`select 2 as n`]
  expect(await sql.withKey(1, async () => [(await sql`select ${fragment} as n`)[0].n, (await lazy)[0].n])).toEqual([
    1, 2,
  ])
})

test('a builder that is returned and not awaited runs on the chosen shard', async () => {
  const sql = open({ pick: (key) => key })
  // Like Drizzle's and Knex's builders, this makes its query only when it is awaited.
  // biome-ignore lint/suspicious/noThenProperty: a thenable is the subject
  const builder = (name) => ({ then: (resolve, reject) => add(sql, name).then(resolve, reject) })
  await sql.withKey('east', () => builder('by key'))
  await sql.withShard('east', async () => await sql.withShard('west', () => builder('by name')))
  await sql.each((_, name) => builder(name))
  expect(await stored()).toEqual({ east: ['by key', 'east'], west: ['by name', 'west'] })
})

test('a transaction stays on its shard', async () => {
  const sql = open()
  const west = sql.shard('west')
  sharded({ shards: { alone: west } })
  await sql.withShard('east', () =>
    sql.transaction(async () => {
      await add(sql, 'a')
      await sql.withShard('east', () => add(sql.shard('east'), 'b'))
      for (const touch of [
        () => sql.withShard('west', () => add(sql, 'x')),
        () => west`select 1`,
        () => west.transaction(() => {}),
      ]) {
        expect((await errorOf(touch())).code).toBe('CROSS_SHARD_TRANSACTION')
      }
      await sql.with({ detach: true }, () => add(west, 'c'))
      await west.with({ detach: true }, () => add(west, 'd'))
      expect((await stored()).east).toEqual([])
    }),
  )
  expect(await stored()).toEqual({ east: ['a', 'b'], west: ['c', 'd'] })
})

test.each([
  ['by name', (sql) => sql.withShard('west', () => add(sql, 'x'))],
  ['on its client', (sql) => add(sql.shard('west'), 'x')],
  ['in a list', (sql) => [add(sql.shard('west'), 'x')]],
])('a query on another shard, %s, cannot slip out of a transaction by being returned', async (_, insert) => {
  const sql = open()
  const error = await errorOf(sql.withShard('east', () => sql.transaction(() => insert(sql))))
  expect([error.code, await stored()]).toEqual(['CROSS_SHARD_TRANSACTION', { east: [], west: [] }])
})

test('each runs on all with bounded concurrency, and reports every outcome', async () => {
  const sql = open()
  let running = 0
  const migrate = async (_, name) => {
    expect(++running).toBe(1)
    await add(sql, name).finally(() => running--)
    return name === 'east' ? sql`select 1 / 0` : 'done'
  }
  expect(await sql.each(migrate, { concurrency: 1 })).toMatchObject([
    { shard: 'east', status: 'rejected', reason: { code: '22012' } },
    { shard: 'west', status: 'fulfilled', value: 'done' },
  ])
  expect(await stored()).toEqual({ east: ['east'], west: ['west'] })
})

test('a token covers every shard that was written, and no other', async () => {
  const [writer, reader] = [open(), open()]
  await reader.each(isOnReplica)
  for (const { replicas } of Object.values(clusters)) {
    await replicas[0].pauseReplay()
    onTestFinished(() => replicas[0].resumeReplay())
  }
  const write = (...names) =>
    writer.session(() => Promise.all(names.map((name) => add(writer.shard(name), name))).then(writer.token))
  const read = async (after, look) =>
    (await reader.session({ after }, () => reader.each(look))).map(({ value }) => value)
  expect(await read(await write('east', 'west'), namesIn)).toEqual([['east'], ['west']])
  expect(await read(await write('west'), isOnReplica)).toEqual([true, false])
})

test.runIf(isVersion4)("types given by name get each shard's own id", async () => {
  await clusters.east.primary.admin.unsafe(`create type padding as enum (); create type mood as enum ('calm')`)
  await clusters.west.primary.admin`create type mood as enum ('calm')`
  for (const cluster of Object.values(clusters)) await cluster.caughtUp()
  const types = { mood: { to: 'mood', from: 'mood', serialize: String, parse: String } }
  const sql = sharded({ shards: { east: connect(clusters.east, { types }), west: connect(clusters.west, { types }) } })
  const read = async () => (await sql`select ${sql.typed.mood('calm')}::mood`)[0].mood
  for (const name of ['east', 'west', 'west']) expect(await sql.withShard(name, read)).toBe('calm')
})
