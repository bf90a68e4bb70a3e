import { describe, expect, test } from 'vitest'
import { sharedCluster } from '../support/index.js'
import { CLIENT_CASES, POOL_CASES, QUERY_CASES } from './contract-cases.js'
import { bare, ending, ours, withClient } from './support.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `
    create function add_item() returns int language plpgsql as $$ begin insert into items (name) values ('f'); return 1; end $$;
    create function disguised() returns int language plpgsql stable as $$ begin return add_item(); end $$;
    create function noisy() returns int language plpgsql stable as $$ begin raise notice 'one'; return 1; end $$;`,
})

const FRESH_ITEMS = `
  set local role app;
  drop table if exists items;
  create table items (id serial primary key, name text);
  insert into items (name) values ('one'), ('two'), ('three')`

/** Leaves out only what differs from one run to the next. */
function comparable(value) {
  if (Array.isArray(value)) return value.map(comparable)
  if (value instanceof Error) {
    const { client, length, ...fields } = value as Error & Record<string, unknown>
    return { class: value.constructor.name, message: value.message, ...fields }
  }
  if (value instanceof bare.Client) return 'a client'
  if (!(value instanceof bare.Result)) return value
  const { command, rowCount, oid, rows, fields } = value
  return { command, rowCount, oid, rows, fields: fields.map(({ tableID, ...field }) => field) }
}

async function observe(pg, extra, run) {
  const { primary, servers } = cluster
  await primary.admin.unsafe(FRESH_ITEMS)
  await cluster.caughtUp()
  const options = { connectionString: primary.url, ...extra }
  const cleanUps = []
  const pool = (more) => ending(new pg.Pool({ ...options, ...more }), (cleanUp) => cleanUps.push(cleanUp))
  try {
    return comparable(await run({ pg, options, pool, primary, servers }))
  } finally {
    for (const cleanUp of cleanUps) await cleanUp()
  }
}

async function expectSame(run) {
  const expected = await observe(bare, {}, run)
  expect(await observe(ours, {}, run), 'on one server').toEqual(expected)
  const replicas = cluster.replicas.map(({ port }) => ({ host: '127.0.0.1', port }))
  expect(await observe(ours, { replicas, max_wait: 1 }, run), 'with a replica').toEqual(expected)
}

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
