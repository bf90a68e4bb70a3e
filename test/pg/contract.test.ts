import { describe, expect, test } from 'vitest'
import { comparingSuite } from './compare.js'
import { CLIENT_CASES, POOL_CASES, QUERY_CASES } from './contract-cases.js'
import { bare, ours, withClient } from './support.js'

const { expectSame } = comparingSuite()

const HANDLES = {
  'pool.query': (run) => (setting) => run(setting.pool({ max: 1 }), setting),
  'a checked-out client': (run) => (setting) => withClient(setting.pool(), (client) => run(client, setting)),
  'a Client': (run) => async (setting) => {
    const client = new setting.pg.Client(setting.options)
    await client.connect()
    try {
      return await run(client, setting)
    } finally {
      await client.end()
    }
  },
}

const CASES = {
  'pool.query': QUERY_CASES,
  'a checked-out client': { ...QUERY_CASES, ...CLIENT_CASES },
  // It is the same class, with no pool around it.
  'a Client': Object.fromEntries(
    Object.entries({ ...QUERY_CASES, ...CLIENT_CASES }).filter(([name]) =>
      /transaction|setting|notif|COPY in/.test(name),
    ),
  ),
}

describe.each(Object.keys(HANDLES))('%s answers as on pg', (handle) => {
  const cases = CASES[handle]
  test.each(Object.keys(cases))('%s', (name) => expectSame(HANDLES[handle](cases[name])))
})

describe('pools and clients behave as on pg', () => {
  test.each(Object.keys(POOL_CASES))('%s', (name) => expectSame(POOL_CASES[name]))
})

test('the module has every member of pg, and its classes extend those of pg', async () => {
  expect(Object.keys(ours)).toEqual(expect.arrayContaining(Object.keys(bare).filter((key) => key[0] !== '_')))
  const exported = Object.keys(await import('../../src/drivers/pg/index.js'))
  expect(exported).toEqual(expect.arrayContaining(Object.keys(await import('pg'))))
  for (const module of [ours, ours.withOptions({ max_wait: 1 })]) {
    const pool = new module.Pool()
    for (const each of [pool, pool.primary, pool.replica]) expect(each).toBeInstanceOf(bare.Pool)
    expect(new module.Client()).toBeInstanceOf(bare.Client)
    expect(module.types).toBe(bare.types)
  }
})
