import { describe, expect, onTestFinished, test } from 'vitest'
import { connect, errorOf, ITEMS, isOnReplica, recordingLogger, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `${ITEMS} create function set_tenant(text) returns text language sql as $$ select set_config('app.tenant', $1, false) $$;
    create function set_flag(bool) returns text language sql as $$ select set_config('app.flag', coalesce($1, false)::text, true) $$`,
})

const single = (options = {}) => connect(cluster, { max: 1, max_wait: 10, logger: recordingLogger(), ...options })

describe('a raw transaction', () => {
  test.each(['commit', 'rollback', 'end'])('keeps everything on the primary until %s', async (end) => {
    const sql = single()
    await sql`begin`
    await sql`savepoint a`
    await sql`rollback to a`
    await sql`commit and chain`
    expect(await isOnReplica(sql)).toBe(false)
    await sql.unsafe(end)
    expect(await isOnReplica(sql)).toBe(true)
  })

  test('stays in one piece under a replica target, and is not ended by BEGIN ATOMIC', async () => {
    const body =
      cluster.primary.majorVersion >= 14
        ? 'begin atomic select case when true then 1 end; end'
        : 'language sql as $$ select 1; $$'
    const sql = single()
    await sql.replica`begin`
    await sql.unsafe(`create function one() returns int ${body}`)
    expect((await sql`select one() from (select) s where not pg_is_in_recovery()`)[0].one).toBe(1)
    expect(await isOnReplica(sql)).toBe(false)
    await sql.replica`rollback`
    expect((await errorOf(sql`select one()`)).code).toBe('42883')
  })

  test('is still open after a string that fails before its COMMIT', async () => {
    const sql = single()
    await errorOf(sql.unsafe('begin; select 1 / 0; commit'))
    expect((await errorOf(sql`select 1`)).code).toBe('25P02')
    await sql`rollback`
    expect(await isOnReplica(sql)).toBe(true)
  })
})

describe('settings', () => {
  const setters = {
    'SET after another statement': (sql) => sql.unsafe("select 1; SET SESSION app.tenant TO 'a'"),
    set_config: (sql) => sql`select set_config('app.tenant', ${'a'}, false)`,
    'set_config with a parameter': (sql) => sql`select pg_catalog.set_config('app.tenant', 'a', ${false})`,
    'set_config in a write': (sql) => sql`insert into items (name) values (set_config('app.tenant', 'a', false))`,
    'a function': (sql) => sql`select set_tenant('a')`,
    'a function on sql.primary': (sql) => sql.primary`select set_tenant('a')`,
    'a function under a hint': (sql) => sql`/* route: primary */ select set_tenant('a')`,
    'a function in a raw transaction': (sql) => Promise.all([sql`begin`, sql`select set_tenant('a')`, sql`commit`]),
    'set_config on sql.replica': (sql) => sql.replica`select set_config('app.tenant', 'a', ${false})`,
    'a DO block': (sql) => sql`do $$ begin set app.tenant = 'a'; end $$`,
    'SET in begin': (sql) => sql.begin((tx) => tx`set app.tenant = 'a'`),
    'SET on a reserved connection': (sql) =>
      sql.reserve().then((reserved) => reserved`set app.tenant = 'a'`.then(reserved.release)),
  }

  const isFunction = ([name]) => name.startsWith('a function')

  test.each(Object.entries(setters).filter((setter) => !isFunction(setter)))('are met after %s', async (_, set) => {
    const sql = single()
    await set(sql)
    expect([...(await sql`select current_setting('app.tenant') as tenant`)]).toEqual([{ tenant: 'a' }])
    expect(await isOnReplica(sql)).toBe(true)
  })

  test.each(Object.entries(setters).filter(isFunction))(
    'pin the client after %s, with one warning, until DISCARD ALL',
    async (_, set) => {
      const logger = recordingLogger()
      const sql = single({ logger })
      await set(sql)
      await set(sql)
      expect([...(await sql`select current_setting('app.tenant') as tenant`)]).toEqual([{ tenant: 'a' }])
      const warnings = logger.lines.filter(({ level }) => level === 'warn')
      expect(warnings.map(({ message }) => message)).toEqual([expect.stringContaining('`connection` option')])
      await sql`discard all`
      expect(await isOnReplica(sql)).toBe(true)
    },
  )

  test.each([
    ['SET LOCAL', (sql) => sql.begin((tx) => tx`set local app.tenant = 'a'`)],
    [
      'a local set_config',
      (sql) => sql`select set_config('app.tenant', concat('a', 'b'), true), set_config('app.x', '', ${true})`,
    ],
    ['a function with a local set_config', (sql) => sql`select set_flag(null)`],
    ['SET TRANSACTION', (sql) => sql.begin((tx) => tx`set transaction read only`)],
    ['a SET that failed', (sql) => errorOf(sql`set no_such_setting = 1`)],
    ['a SET that was rolled back', (sql) => errorOf(sql.begin((tx) => [tx`set app.tenant = 'a'`, tx`select 1 / 0`]))],
    ['the words in a string', (sql) => sql`insert into items (name) values ('; set role x; set_config(a, b, false)')`],
  ])('do not pin after %s', async (_, run) => {
    const sql = single()
    await run(sql)
    expect(await isOnReplica(sql)).toBe(true)
  })

  test('reach the replica after UPDATE pg_settings', async () => {
    const sql = single()
    await sql`update pg_settings set setting = 'Asia/Tokyo' where name = 'TimeZone'`
    expect(await sql`select '2026-01-01 0:00Z'::timestamptz::text, pg_is_in_recovery()`.values()).toEqual([
      ['2026-01-01 09:00:00+09', true],
    ])
  })

  test('pin the client after a function in write_functions', async () => {
    const sql = single({ write_functions: ['set_tenant'] })
    await sql`select set_tenant('a')`
    expect(await isOnReplica(sql)).toBe(false)
  })

  test('pin a larger pool for good, but not from inside begin or reserve', async () => {
    const sql = single({ max: 3 })
    await setters['SET in begin'](sql)
    await setters['SET on a reserved connection'](sql)
    expect(await isOnReplica(sql)).toBe(true)
    await sql`set search_path = public`
    await sql`discard all`
    expect(await isOnReplica(sql)).toBe(false)
  })

  test("are ignored with session_state: 'ignore'", async () => {
    const sql = single({ session_state: 'ignore' })
    await sql`set app.tenant = 'a'`
    expect(await isOnReplica(sql)).toBe(true)
  })
})

describe('a temporary table', () => {
  test.each([
    'create temp table items as select -1 as id',
    'create table if not exists pg_temp."items" as select -1 as id',
    'select -1 as id into temporary items',
    'create temp table other as select -1 as id; alter table other rename to items',
  ])('pins only what names it, after: %s', async (create) => {
    const sql = single()
    const read = async (table = sql`items`) =>
      (await sql`select min(id) as id, pg_is_in_recovery() as standby from ${table}`)[0]
    expect((await read()).standby).toBe(true)
    await sql.unsafe(create)
    expect(await read()).toEqual({ id: -1, standby: false })
    expect((await read(sql`public.items`)).standby).toBe(true)
    await sql`drop table items`
    expect((await read()).standby).toBe(true)
  })
})

test('statements sent without awaiting keep their order under max: 1', async () => {
  const sql = single()
  const count = () => sql`select count(*)::int as n, pg_sleep(0.01) from queue`.execute()
  const insert = (handle = sql) => handle`insert into queue values (1)`.execute()
  const results = await Promise.all([
    sql`create table queue (id int)`.execute(),
    count(),
    insert(),
    count(),
    sql.begin((tx) => [insert(tx), insert(tx)]),
    count(),
    sql`delete from queue`.execute(),
    count(),
    sql`begin`.execute(),
    insert(),
    count(),
    sql`rollback`.execute(),
    count(),
  ])
  expect(results.flatMap(([row]) => row?.n ?? [])).toEqual([0, 1, 3, 0, 1, 0])
})

test('a temporary table is still found after a DROP that was rolled back, and through regclass', async () => {
  const sql = single()
  await sql`create temp table items as select -1 as id`
  await sql.unsafe('begin; drop table items; rollback')
  await sql.begin((tx) => errorOf(tx.savepoint((inner) => [inner`drop table items`, inner`select 1 / 0`])))
  expect([...(await sql`select id from items`)]).toEqual([{ id: -1 }])
  expect((await sql`select relpersistence as kind from pg_class where oid = ${'items'}::regclass`)[0].kind).toBe('t')
})

describe('under max: 1, with the replica behind, a read', () => {
  async function behind() {
    const sql = single({ max_wait: 0.02 })
    await until(() => isOnReplica(sql))
    await cluster.replicas[0].pauseReplay()
    onTestFinished(() => cluster.replicas[0].resumeReplay())
    return sql
  }
  const count = (sql, name) => sql.unsafe(`select count(*)::int from items where name = '${name}'`).values()

  test('sees a write that was started between a COMMIT and itself', async () => {
    const sql = await behind()
    await sql`begin`
    const slowInsert = sql`insert into items (name) select 'slow' from pg_sleep(0.2)`
    expect((await Promise.all([sql`commit`, slowInsert, count(sql, 'slow')]))[2]).toEqual([[1]])
  })

  test('sees a write that committed by itself because its transaction had lost the connection', async () => {
    const sql = await behind()
    await sql`begin`
    const [{ pid }] = await sql`select pg_backend_pid() as pid`
    await cluster.primary.admin`select pg_terminate_backend(${pid}, 10000)`
    await until(() => sql`select 1`.then(Boolean, () => false))
    await sql`insert into items (name) values ('orphan')`
    await sql`rollback`
    expect(await count(sql, 'orphan')).toEqual([[1]])
  })

  test('comes after what a released connection is still running', async () => {
    const sql = await behind()
    const reserved = await sql.reserve()
    const inserted = reserved`insert into items (name) select 'released' from pg_sleep(0.2)`.execute()
    await new Promise(setImmediate)
    reserved.release()
    expect((await Promise.all([count(sql, 'released'), inserted]))[0]).toEqual([[1]])
  })
})
