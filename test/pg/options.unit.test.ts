import { inspect } from 'node:util'
import bare from 'pg'
import { expect, test } from 'vitest'
import { readConfig } from '../../src/drivers/pg/adapter/config.js'
import pg from '../../src/drivers/pg/index.js'

const connectionString = 'postgres://ann:secret@db-1:6000/shop?sslmode=no-verify&application_name=till'
const replicaOf = (replica, options = {}) =>
  readConfig(bare, { connectionString, replicas: [replica], ...options }).nodes[1].endpoint.settings()

test("a node takes the primary's login, TLS and parameters, and never its address", () => {
  const inherited = {
    user: 'ann',
    password: 'secret',
    database: 'shop',
    application_name: 'till',
    ssl: { rejectUnauthorized: false },
  }
  for (const replica of [
    'postgres://db-2',
    { url: 'postgres://db-2' },
    { connectionString: 'postgres://db-2' },
    { host: 'db-2' },
  ])
    expect(replicaOf(replica, { statement_timeout: 5 })).toMatchObject({
      ...inherited,
      host: 'db-2',
      port: 5432,
      statement_timeout: 5,
    })
})

test('what a node states overrules that', () => {
  expect(replicaOf({ url: 'postgres://bob:other@[::1]:7000/copy?sslmode=disable', max: 3 })).toMatchObject({
    host: '::1',
    port: 7000,
    user: 'bob',
    password: 'other',
    database: 'copy',
    ssl: false,
    max: 3,
  })
  expect(replicaOf('postgres://db-2', { options: 'endpoint=ep-1' }).options).toBeUndefined()
})

test.each([
  [{ replica: ['postgres://db-2'] }, 'replica is not an option. Did you mean replicas?'],
  [{ maxLag: 1 }, 'Did you mean max_lag?'],
  [{ max_wait: '1' }, 'max_wait must be a number of seconds'],
  [{ replicas: [undefined] }, 'replicas[0] has no address'],
  [{ replicas: [{ connectionString: undefined }] }, 'replicas[0] has no address'],
  [{ replicas: ['postgres://ann:secret@a,b/shop'] }, 'replicas[0] has several hosts'],
  [{ replicas: ['ann:secret@db-2'] }, 'replicas[0] is not a connection URL'],
  [{ replicas: [new bare.Pool()] }, 'replicas[0] must be a URL'],
])('a wrong option is named at once: %#', (options, message) => {
  for (const create of [(all) => new pg.Pool(all), (all) => new pg.Client(all), (all) => pg.withOptions(all)]) {
    const expected = { code: 'INVALID_OPTIONS', message: expect.stringContaining(message) }
    expect(() => create({ connectionString, ...options })).toThrow(expect.objectContaining(expected))
    expect(() => create({ connectionString, ...options })).not.toThrow(/secret/)
  }
})

test("none of pg's options is taken for a misspelt one of ours", () => {
  const names = [
    ...Object.keys(bare.defaults),
    'max',
    'min',
    'log',
    'verify',
    'onConnect',
    'stream',
    'pipeline',
    'maxUses',
  ]
  expect(new pg.Pool(Object.fromEntries(names.map((name) => [name, undefined]))).options.max).toBe(10)
})

test('a pool and a client hide the password that pg hides', () => {
  for (const Kind of [pg.Pool, pg.Client])
    expect(
      inspect(new Kind({ host: 'db-1', password: 'secret', replicas: [{ host: 'db-2' }] }), { depth: 9 }),
    ).not.toContain("'secret'")
})
