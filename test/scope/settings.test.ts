import { sql as raw } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/postgres-js'
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { hasPgBouncer, startPgBouncer } from '../harness/pgbouncer.js'
import { closing, connect, errorOf, everyNodeUp, postgres, sharedCluster } from '../support/index.js'
import { seededRandom } from '../support/random.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `create table invoices (tenant text default current_setting('app.tenant'), n int);
    insert into invoices select 't' || tenant, 0 from generate_series(0, 5) tenant;
    alter table invoices enable row level security;
    create policy own on invoices using (tenant = current_setting('app.tenant'));
    create schema a; create table a.notes as select 'a' as note;
    create schema b; create table b.notes as select 'b' as note;`,
})

beforeAll(async () => {
  await cluster.primary.admin.unsafe(`create role tenant; create role "odd'; \\ role"; grant tenant, "odd'; \\ role" to app;
    grant all on invoices to tenant`)
  await cluster.caughtUp()
})

const WHO = "select current_user || ':' || coalesce(current_setting('app.tenant', true), '') as who"
const who = async (sql) => (await sql.unsafe(WHO))[0].who
const as = (tenant, more = {}) => ({ role: 'tenant', settings: { 'app.tenant': tenant }, ...more })
const single = (options = {}) => connect(cluster, { max: 1, max_wait: 5, ...options })

describe.each([
  ['with a replica', single],
  ['on a plain client', () => closing(postgres(cluster.primary.url, { max: 1, onnotice() {} }))],
])('%s', (_, open) => {
  const reserved = async (sql, use) => {
    const connection = await sql.reserve()
    return use(connection).finally(() => connection.release())
  }

  test.each([
    ['a read', who],
    ['sql.primary', (sql) => who(sql.primary)],
    [
      'a write',
      async (sql) =>
        (await sql`insert into invoices (n) values (${1}) returning current_user || ':' || tenant as who`)[0].who,
    ],
    ['begin', (sql) => sql.begin((tx) => tx.savepoint(who))],
    ['transaction', (sql) => sql.transaction(() => who(sql))],
    ['a replica transaction', (sql) => sql.replica.begin(who)],
    ['a reserved connection', (sql) => reserved(sql, who)],
    [
      'a raw transaction, not awaited',
      (sql) => reserved(sql, async (c) => (await Promise.all([c`begin`, c.unsafe(WHO), c`commit`]))[1][0].who),
    ],
    [
      'a cursor',
      async (sql) => {
        for await (const [row] of sql.unsafe(WHO).cursor(1)) return row.who
      },
    ],
    [
      'Drizzle, with an isolation level',
      (sql) =>
        drizzle(sql).transaction(async (tx) => (await tx.execute(raw.raw(WHO)))[0].who, {
          isolationLevel: 'serializable',
        }),
    ],
  ])('%s runs under the role and the settings, and leaves none behind', async (_, run) => {
    const sql = open()
    expect(await sql.with(as('t9'), () => run(sql))).toBe('tenant:t9')
    expect([await who(sql), await who(sql.primary)]).toEqual(['app:', 'app:'])
  })

  test('scopes nest inside a transaction, across a rollback to a savepoint', async () => {
    const sql = open()
    const seen = await sql.transaction(async () => [
      await who(sql),
      await sql.with(as('t1'), async () => [
        await who(sql),
        await sql.with({ settings: { 'APP.tenant': 't2' } }, () => who(sql)),
        await errorOf(sql.transaction(async () => Promise.reject(await who(sql)))),
        await who(sql),
      ]),
      await who(sql),
    ])
    expect(seen.flat()).toEqual(['app:', 'tenant:t1', 'tenant:t2', 'tenant:t1', 'tenant:t1', 'app:'])
  })

  test("leaving a scope restores the transaction's own role and settings", async () => {
    const sql = open()
    const seen = await sql.begin(async (tx) => {
      await tx`select set_config('role', 'tenant', true), set_config('app.tenant', 'own', true)`
      return Promise.all([sql.with({ role: 'app', settings: { 'app.tenant': 't1' } }, () => who(tx)), who(tx)])
    })
    expect(seen).toEqual(['app:t1', 'tenant:own'])
  })

  test("a transaction's own SET LOCAL is not overruled by its scope in the statements that are pipelined behind it", async () => {
    const sql = open()
    const [, [row]] = await sql.with(as('t1'), () =>
      sql.begin((tx) => [tx`set local app.tenant = 't2'`, tx.unsafe(WHO)]),
    )
    expect(row.who).toBe('tenant:t2')
  })

  const inOther = (sql, handle, role = 'app') =>
    sql.with({ role }, () => who(handle)).catch(() => Promise.reject('failed'))

  test.each([
    [
      'one that failed in a savepoint',
      (sql, tx) => tx`set local role tenant`.then(() => errorOf(tx.savepoint((sp) => inOther(sql, sp, 'nobody')))),
    ],
    ['one in a savepoint', (sql, tx) => tx.savepoint((sp) => inOther(sql, sp)).then(() => tx`set local role tenant`)],
    [
      'one before and one after',
      (sql, tx) =>
        inOther(sql, tx)
          .then(() => tx`set local role tenant`)
          .then(() => inOther(sql, tx)),
    ],
  ])("a transaction's own SET LOCAL ROLE outlasts a scope: %s", async (_, run) => {
    const sql = open()
    expect(await sql.begin((tx) => run(sql, tx).then(() => who(tx)))).toBe('tenant:')
  })

  test.each(['a', ' "B", a ,"c""d"', '$user, public', 'Mixed', ''])(
    'search_path %j means the same in a transaction',
    async (path) => {
      const sql = open()
      const schemas = (handle) => handle`select current_schemas(false)::text`.values()
      const [alone, within] = await sql.with({ settings: { search_path: path } }, () =>
        Promise.all([schemas(sql), sql.begin(schemas)]),
      )
      expect(within).toEqual(alone)
    },
  )

  test('a query never runs without its settings', async () => {
    const sql = open()
    const insert = "insert into invoices values ('lost', 1)"
    const inScope = (options, run) => errorOf(sql.with(options, run)).then(({ code }) => code)
    expect([
      await inScope({ role: 'nobody' }, () => sql.unsafe(insert)),
      await inScope(as('t1'), () => sql.unsafe(`commit; ${insert}`)),
      await inScope(as('t1'), () => sql.begin((tx) => tx.unsafe(`commit; ${insert}`))),
      await inScope(as('t1'), () => sql.begin((tx) => [tx`commit`, tx.unsafe(insert)])),
      await inScope(as('t1'), () => reserved(sql, (c) => c`begin nonsense`.catch(() => c.unsafe(insert)))),
    ]).toEqual(['22023', 'INVALID_OPTIONS', 'INVALID_OPTIONS', '42501', '42501'])
    expect(await cluster.primary.admin`select from invoices where tenant = 'lost'`).toHaveLength(0)
  })
})

test("a tenant's read runs on the replica, and follows search_path", async () => {
  const sql = single()
  await everyNodeUp(sql)
  const note = (path) =>
    sql.with({ settings: { search_path: path } }, () => sql`select note, pg_is_in_recovery() as standby from notes`)
  expect([...(await note('a')), ...(await note('b, a'))]).toEqual([
    { note: 'a', standby: true },
    { note: 'b', standby: true },
  ])
})

test('names and values stay text', async () => {
  const [role, value] = ["odd'; \\ role", "\\'); drop table invoices; -- $$ é"]
  const sql = single({ connection: { standard_conforming_strings: 'on' } })
  expect(await sql.with({ role, settings: { 'app.tenant': value } }, () => who(sql))).toBe(`${role}:${value}`)
})

test.each([
  [{ role: 'none' }, "a role's name"],
  [{ settings: new Map() }, 'an object of names and values'],
  [{ settings: { 'app.tenant': undefined } }, '"app.tenant" in sql.with must be a string'],
  [{ settings: { 'app.tenant': 'a\0b' } }, 'must be a string'],
  [{ settings: { ROLE: 'tenant' } }, 'Use its role option'],
])('%j is refused', (options, message) => {
  expect(() => single().with(options, () => {})).toThrow(message)
})

test('a read that gives up while it waits for a connection does not cost the pool that connection', async () => {
  const sql = connect(cluster, { max: 2 })
  const read = (seconds: number, options = {}) =>
    sql.with({ ...as('t0'), ...options }, () => sql`select distinct tenant from invoices, pg_sleep(${seconds})`)
  await Promise.all([read(0), read(0)])
  for (let round = 0; round < 3; round++) {
    const outcomes = await Promise.allSettled([
      read(0.1),
      read(0.1),
      read(0, { timeout: 0.02 }),
      read(0, { timeout: 0.02 }),
    ])
    expect(outcomes.slice(0, 2).map(({ status }) => status)).toEqual(['fulfilled', 'fulfilled'])
  }
  expect(await read(0, { timeout: 10 })).toEqual([{ tenant: 't0' }])
})

test.for(['directly', 'through PgBouncer'])('concurrent tenants never mix rows, %s', async (way, { skip }) => {
  skip(way !== 'directly' && !hasPgBouncer)
  const urlOf = async (server) => {
    if (way === 'directly') return server.url
    const bouncer = await startPgBouncer(server, { default_pool_size: 2 })
    onTestFinished(() => bouncer.close())
    return bouncer.url
  }
  const [primary, replica] = await Promise.all(cluster.servers.map(urlOf))
  const sql = closing(postgres(primary, { replicas: [replica], max: 2, prepare: way === 'directly', onnotice() {} }))
  const random = seededRandom(20261221)
  const read = (handle = sql) => handle`select distinct tenant from invoices, pg_sleep(${random() * 0.004})`
  const operations = [
    () => read(),
    () => read(sql.primary),
    () => sql`update invoices set n = n + 1 returning tenant`,
    () => sql`select 1 / (n - n) from invoices`,
    () => sql.begin((tx) => read(tx)),
    () => sql.transaction(() => read().then(() => Promise.reject({ code: 'thrown' }))),
    () => sql.with({ timeout: random() * 0.008 }, () => read()),
    () => sql.with({ signal: AbortSignal.timeout(1 + Math.floor(random() * 5)) }, () => sql.begin((tx) => read(tx))),
  ]
  const [wrong, outcomes] = [[], new Set()]
  const caller = async (tenant) => {
    for (let step = 0; step < 50; step++) {
      const rows = await sql
        .with(as(tenant), operations[Math.floor(random() * operations.length)])
        .catch((error) => void outcomes.add(error.code))
      if (rows && (rows.length === 0 || rows.some((row) => row.tenant !== tenant))) wrong.push([tenant, ...rows])
      const outside = await who(step % 2 ? sql : sql.primary)
      if (outside !== 'app:') wrong.push(outside)
    }
  }
  await Promise.all(['t0', 't1', 't2', 't3', 't4', 't5'].map(caller))
  expect(wrong).toEqual([])
  expect(outcomes).toEqual(new Set(['22012', 'thrown', 'DEADLINE_EXCEEDED', new DOMException('', 'TimeoutError').code]))
})
