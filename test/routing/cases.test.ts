import fc from 'fast-check'
import { beforeAll, describe, expect, test } from 'vitest'
import { HARMLESS_VOLATILE, PRIMARY_ONLY } from '../../src/routing/built-ins.js'
import { closing, connect, driver, errorOf, sharedCluster } from '../support/index.js'
import { cases, moreCases, moreSchema, schema, serversThatRan } from './fixtures.js'

const cluster = sharedCluster({ replicas: 1, schema: schema + moreSchema, settings: { log_statement: 'all' } })

/** Bodies that the server stores as trees, which came with PostgreSQL 14. */
const STORED_BODIES = `
  create function scratch_count() returns bigint stable begin atomic select count(*) from scratch_view; end;
  create function order_count() returns bigint stable return (select count(*) from orders);
  create function stored_lock() returns boolean stable return try_job_lock();`
const hasStoredBodies = () => cluster.primary.majorVersion >= 14

beforeAll(async () => {
  if (hasStoredBodies()) await cluster.primary.admin.unsafe(`set local role app; ${STORED_BODIES}`)
  await cluster.primary.admin.unsafe(`
    create extension file_fdw; create server files foreign data wrapper file_fdw;
    create foreign table remote (line text) server files options (filename '/dev/null'); grant select on remote to app`)
  await cluster.caughtUp()
})

/** Reads that pgsql-ast-parser cannot take. They lose the offload and nothing else. */
const BEYOND_THE_SMALL_GRAMMAR = ['parenthesised', 'recursive CTE', 'window frame', 'array slice and JSON path']

describe.each(['libpg-query', 'pgsql-ast-parser'])('with %s', (parser) => {
  test.each([
    ['cases.json', cases],
    ['more-cases.json', moreCases],
  ])('each of %s reaches one server, the right one', async (_, list) => {
    await cluster.primary.admin`drop table if exists users_copy`
    // On pg, what one case may have left in its client's session would rightly keep SHOW on the primary afterwards.
    const sql = connect(cluster, { parser, max_wait: 10, maxUses: 1 })
    const [expected, actual] = [{}, {}]
    for (const { target, why, sql: text } of list) {
      if (why.includes('stored body') && !hasStoredBodies()) continue
      if (/^merge/i.test(text) && cluster.primary.majorVersion < 15) continue
      const isBeyond = parser === 'pgsql-ast-parser' && BEYOND_THE_SMALL_GRAMMAR.includes(why)
      expected[why] = [isBeyond ? 'primary' : target]
      actual[why] = await serversThatRan(cluster.servers, text, () => sql.unsafe(text))
    }
    expect(actual).toEqual(expected)
  })

  test('no hidden write is routed to a replica, and a standby accepts all that is', async () => {
    const sql = connect(cluster, { parser })
    const standby = closing(driver(cluster.replicas[0].url))
    let offloaded = 0
    const property = fc.asyncProperty(statements(), async ({ text, writes }) => {
      const { target } = await sql.route(text)
      if (writes) expect(target).toBe('primary')
      else if (parser === 'libpg-query') expect(target).toBe('replica')
      if (target === 'replica') offloaded += (await standby.unsafe(text)) ? 1 : 0
    })
    await fc.assert(property, { seed: 20261220, numRuns: 250 })
    expect(offloaded).toBeGreaterThan(50)
  })
})

function statements() {
  const piece = (writes: boolean) => (text: string) => ({ text, writes })
  const reads = [
    'select id from users',
    'select twice(1)',
    'values (1)',
    "select length('; delete from users --')",
    'select length($x$ for update $x$)',
    "select length(E'\\' insert into')",
    'select "insert" from "Update"',
    'select count(*)::int from billing.scratch',
  ]
  const writes = [
    'select id from orders for update',
    'select id from claimed_orders',
    "select nextval('tickets')::int",
    "select add_user('x')",
    'select * from billing.charge(1)',
    'select 1 where "try_job_lock"()',
    'select length(k) from scratch',
  ]
  const leaf = fc.oneof(
    { weight: 4, arbitrary: fc.constantFrom(...reads).map(piece(false)) },
    { weight: 1, arbitrary: fc.constantFrom(...writes).map(piece(true)) },
  )
  const shapes = [
    (a, _) => `select * from (${a}) s`,
    (a, b) => `select n from (${a}) s (n) where n in (${b})`,
    (a, b) => `with c as (${a}) select * from (${b}) s`,
    (a, b) => `with scratch_view as (${a}) select 1 from scratch_view where exists (${b})`,
    (a, b) => `select * from (${a}) l union all select * from (${b}) r`,
    (a, b) => `select * from (${a}) l except select * from (${b}) r`,
    (a, b) => `select 1 from (${a}) l cross join lateral (${b}) r`,
    (a, _) => `/* a /* nested */ update */ ${a} -- delete\n`,
  ]
  const combine = ([shape, a, b]) => ({
    text: shape(a.text, b.text),
    writes: shape(String(a.writes), String(b.writes)).includes('true'),
  })
  const { query } = fc.letrec((tie) => ({
    query: fc.oneof(
      { maxDepth: 3 },
      leaf,
      fc.tuple(fc.constantFrom(...shapes), tie('query'), tie('query')).map(combine),
    ),
  }))
  const outer = fc.constantFrom(
    ({ text, writes }) => ({ text, writes }),
    ({ text, writes }) => ({ text: `select 1;\n${text};`, writes }),
    ({ text, writes }) => ({ text: `explain analyze ${text}`, writes }),
    ({ text, writes }) => ({
      text: text.replace(/\b(select|from|with|for|users|add_user)\b/g, (word) => word.toUpperCase()),
      writes,
    }),
    ({ text }) => ({ text: `with gone as (delete from orders returning id) select * from (${text}) s`, writes: true }),
    ({ text }) => ({ text: `${text}; update users set name = name`, writes: true }),
  )
  return fc.tuple(outer, query).map(([wrap, inner]) => wrap(inner))
}

describe('the lists of built-in functions', () => {
  const builtIns = async (volatile: boolean) =>
    (
      await cluster.primary.admin`
      select distinct proname from pg_proc where pronamespace = 'pg_catalog'::regnamespace and (provolatile = 'v') = ${volatile}`.values()
    ).flat()
  const SINCE_16 = ['array_sample', 'array_shuffle', 'random_normal', 'uuidv4', 'uuidv7']

  test('name functions that the server has, with the volatility that they overrule', async () => {
    const [volatile, others] = [await builtIns(true), await builtIns(false)]
    expect([...HARMLESS_VOLATILE].filter((name) => !volatile.includes(name) && !SINCE_16.includes(name))).toEqual([])
    expect([...PRIMARY_ONLY].filter((name) => !others.includes(name))).toEqual([])
  })

  test('let no function without arguments through that a standby refuses', async () => {
    const sql = connect(cluster)
    const names = await cluster.primary.admin`
      select proname from pg_proc where pronamespace = 'pg_catalog'::regnamespace and pronargs = 0 and prokind = 'f'
        and prorettype not in ('trigger'::regtype, 'event_trigger'::regtype)`.values()
    const refused = []
    for (const text of names.map(([name]) => `select pg_catalog."${name}"()`)) {
      if ((await sql.route(text)).target === 'primary') continue
      const failsOn = (server) =>
        errorOf(server.admin.unsafe(text)).then(
          () => true,
          () => false,
        )
      if ((await failsOn(cluster.replicas[0])) && !(await failsOn(cluster.primary))) refused.push(text)
    }
    expect(names.length).toBeGreaterThan(100)
    expect(refused).toEqual([])
  })
})
