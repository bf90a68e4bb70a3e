import { describe, expect, onTestFinished, test } from 'vitest'
import { hasPgBouncer, startPgBouncer } from '../harness/pgbouncer.js'
import {
  closing,
  connect,
  driver,
  errorOf,
  everyNodeUp,
  ITEMS,
  isOnReplica,
  postgres,
  recordEvents,
  recordingLogger,
  sharedCluster,
  until,
  untilNothingInFlight,
} from '../support/index.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `${ITEMS}
    create procedure login(t text) language plpgsql as $$ begin perform set_config('app.tenant', t, false); end $$;
    create function set_tenant(t text) returns void language plpgsql as $$ begin perform set_config('app.tenant', t, false); end $$;
    create function hide_setting() returns void language plpgsql as $$ begin execute 'se' || 't timezone = ''Asia/Tokyo'''; end $$;`,
})

async function open(options = {}) {
  const sql = connect(cluster, { reserve: 'lazy', max: 1, max_wait: 10, ...options })
  await everyNodeUp(sql)
  return sql
}

const pidOf = async (sql) => (await sql`select pg_backend_pid() as pid`)[0].pid
const tenantOf = async (sql) =>
  (await sql`select coalesce(current_setting('app.tenant', true), '') as tenant`)[0].tenant
const add = (sql) => sql`insert into items (name) values (current_setting('app.tenant', true)) returning name`

test('it holds nothing until a statement needs the primary, and then one connection until release', async () => {
  const sql = await open({ max: 2 })
  const [lazy] = await Promise.all([sql.reserve(), sql.reserve(), sql.reserve()])
  expect(await isOnReplica(lazy)).toBe(true)
  await untilNothingInFlight(sql)
  const pid = await pidOf(lazy)
  expect([await isOnReplica(lazy), await pidOf(lazy), (await pidOf(sql)) === pid]).toEqual([true, pid, false])
  lazy.release()
  await untilNothingInFlight(sql)
})

test('statements keep their order, and a read that falls back uses the connection in hand', async () => {
  const sql = await open({ max_wait: 0.02 })
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  const lazy = await sql.reserve()
  const count = () => lazy`select count(*)::int as n from items where name = 'ordered'`
  const insert = () => lazy`insert into items (name) values ('ordered')`
  const results = await Promise.all([count(), insert(), count(), insert(), count()])
  expect(results.flatMap(([row]) => row?.n ?? [])).toEqual([0, 1, 2])
})

test('a read that falls back on the connection in hand says what it waited for', async () => {
  const sql = await open({ max_wait: 0.02 })
  const events = recordEvents(sql, 'query')
  const lazy = await sql.reserve()
  const read = () => lazy`select pg_is_in_recovery() as standby, count(*) from items`
  await until(async () => (await read())[0].standby)
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  await add(lazy)
  await read()
  expect(events.at(-1)).toMatchObject({
    reason: 'not-fresh',
    fallback: true,
    waitedFor: expect.stringContaining('items'),
  })
})

test.each([
  ['begin', 'commit'],
  ['create temp table scratch (id int)', 'discard all'],
  ['set session characteristics as transaction isolation level serializable', 'discard all'],
  ['select setseed(0.5)', 'discard all'],
])('after %s, reads use the real connection until %s', async (start, end) => {
  const lazy = await (await open({ max: 2 })).reserve()
  await lazy.unsafe(start)
  expect(await isOnReplica(lazy)).toBe(false)
  await lazy.unsafe(end)
  await until(() => isOnReplica(lazy))
})

test.each([
  ['declare rows cursor with hold for select 1', 'work_mem', '4MB'],
  ['set session characteristics as transaction read only', 'default_transaction_read_only', 'on'],
  ["set names 'utf8'", 'client_encoding', 'UTF8'],
])('after %s, a replica reads with the same %s', async (text, name, value) => {
  const lazy = await (await open({ max: 2 })).reserve()
  await lazy.unsafe(text)
  expect(await lazy.unsafe(`select current_setting('${name}'), pg_is_in_recovery()`).values()).toEqual([[value, true]])
})

test('a built-in setting that a function has changed is found, and reaches the replica', async () => {
  const lazy = await (await open({ max: 2 })).reserve()
  await lazy`select hide_setting()`
  expect(await lazy`select '2026-01-01 0:00Z'::timestamptz::text, pg_is_in_recovery()`.values()).toEqual([
    ['2026-01-01 09:00:00+09', true],
  ])
})

describe('a setting', () => {
  const set = (tenant) => `set app.tenant = '${tenant}'`

  test.each(
    [
      [set('a')],
      ["select set_config('app.tenant', 'a', false)"],
      [set('a'), 'reset app.tenant'],
      [set('a'), 'reset all'],
      [set('a'), "set app.tenant = 'b'; set work_mem = 'nonsense'"],
      [set('a'), 'vacuum items', set('b')],
      [set('a'), 'begin; select 1; commit'],
      [set('a'), 'begin', set('b'), 'commit'],
      [set('a'), 'begin', set('b'), 'rollback'],
      [set('a'), 'begin', set('b'), 'select 1 / 0', 'commit'],
      ['begin', set('a'), 'savepoint s', set('b'), 'rollback to s', 'commit'],
      [set('a'), 'begin', "set local app.tenant = 'b'", 'commit'],
      [set('a'), 'discard all'],
      [set('a'), 'begin', 'reset app.tenant', 'commit'],
      [set('a'), 'begin', 'savepoint s', 'reset app.tenant', 'rollback to s', 'commit'],
      ['begin', set('a'), "set local app.tenant = 'b'", 'commit'],
      [set('a'), 'begin', "set local lock_timeout = '1s'", 'set transaction isolation level serializable', 'commit'],
      [set('a'), 'begin', 'select 1; commit'],
    ].map((texts) => [texts]),
  )('is what a plain connection has after %j, on every node, and for nobody else', async (texts) => {
    const run = async (sql) => {
      const reserved = await sql.reserve()
      const seen = []
      for (const text of texts)
        seen.push(
          await reserved.unsafe(text).then(
            (result) => result.command,
            ({ code }) => code,
          ),
        )
      seen.push(
        await tenantOf(reserved),
        await isOnReplica(reserved),
        (await add(reserved))[0].name ?? '',
        await tenantOf(reserved),
      )
      reserved.release()
      return seen
    }
    const sql = await open()
    const expected = await run(closing(driver(cluster.primary.url, { max: 1 })))
    expect(await run(sql)).toEqual(expected.with(-3, true))
    expect([await tenantOf(sql.primary), await tenantOf(sql), await isOnReplica(sql)]).toEqual(['', '', true])
  })

  test.each([
    [["call login('a')", 'reset all'], ''],
    [[set('a'), "call login('b')"], 'b'],
    [[set('a'), 'begin', "select set_tenant('b')", 'commit'], 'b'],
    [[set('a'), "select set_tenant('b')"], 'b'],
  ])('that code changes, as in %j, is %j', async (texts, tenant) => {
    const lazy = await (await open()).reserve()
    for (const text of texts) await lazy.unsafe(text)
    expect([await tenantOf(lazy), (await add(lazy))[0].name]).toEqual([tenant, tenant])
  })

  test('that needs a role keeps its place after that role', async () => {
    await cluster.primary.admin.unsafe('create role boss superuser; grant boss to app')
    await cluster.caughtUp()
    const lazy = await (await open()).reserve()
    await lazy`set role boss`
    await lazy`set session_replication_role = replica`
    expect(await lazy`show session_replication_role`.values()).toEqual([['replica']])
  })

  test.skipIf(!hasPgBouncer)('runs for real behind a pooler too, with one warning', async () => {
    const bouncer = await startPgBouncer(cluster.primary, { default_pool_size: 1 })
    onTestFinished(() => bouncer.close())
    const logger = recordingLogger()
    const options = { replicas: [cluster.replicas[0].url], reserve: 'lazy', prepare: false, logger }
    const lazy = await closing(postgres(bouncer.url, options)).reserve()
    await lazy`set time zone 'UTC'`
    const warnings = () => logger.lines.filter(({ event }) => event === 'pooled-set')
    expect(warnings()).toEqual([])
    await lazy.unsafe(set('a'))
    await lazy.unsafe(set('b'))
    expect([(await add(lazy))[0].name, await tenantOf(lazy), warnings().length]).toEqual(['b', 'b', 1])
  })
})

test.each(["set time zone 'UTC'", 'do $$ begin end $$'])(
  'holding the one connection, it reads after %s on the pool',
  async (text) => {
    const sql = await open()
    await sql.unsafe(text)
    const lazy = await sql.reserve()
    await add(lazy)
    expect(await lazy`select from items limit 1`).toHaveLength(1)
  },
)

test('a statement that is cancelled while it waits for its turn does not run', async () => {
  const lazy = await (await open()).reserve()
  await lazy`set app.tenant = 'a'`
  await add(lazy)
  void lazy`select pg_sleep(0.2)`.execute()
  const truncating = lazy`truncate items`.execute()
  await new Promise(setImmediate)
  truncating.cancel()
  expect((await errorOf(truncating)).code).toBe('57014')
  expect(await lazy`select from items limit 1`).toHaveLength(1)
})

test('end waits for the release, and lets its statements run meanwhile', async () => {
  const sql = await open()
  const lazy = await sql.reserve()
  const ended = sql.end()
  await errorOf(sql`select pg_sleep(0.01)`.then(() => sql`select 1`))
  expect([await isOnReplica(lazy), (await add(lazy)).count]).toEqual([true, 1])
  lazy.release()
  await ended
})

describe("read_only_transactions: 'replica'", () => {
  const raw = async (sql, mode) => {
    const lazy = await sql.reserve()
    const [, standby] = await Promise.all([lazy.unsafe(`start transaction ${mode}`).execute(), isOnReplica(lazy)])
    await lazy`commit`
    await add(lazy)
    lazy.release()
    return standby
  }

  test.each([
    ['read only', true],
    ['isolation level repeatable read read only', true],
    ['isolation level serializable read only', false],
    ['read write', false],
    ['', false],
  ])('runs "%s" on a replica: %s', async (mode, expected) => {
    const sql = await open({ read_only_transactions: 'replica' })
    const where = [
      await sql.begin(mode, isOnReplica),
      await sql.transaction(mode, () => isOnReplica(sql)),
      await raw(sql, mode),
    ]
    expect(where).toEqual([expected, expected, expected])
  })

  test('keeps to the primary while there is a temporary table', async () => {
    const sql = await open({ read_only_transactions: 'replica' })
    await sql`create temp table scratch as select 1`
    expect(await sql.begin('read only', (tx) => tx`select from scratch`)).toHaveLength(1)
  })

  test('falls back where the replica lacks a write, and is off by default', async () => {
    expect(await (await open()).begin('read only', isOnReplica)).toBe(false)
    const sql = await open({ read_only_transactions: 'replica', max_wait: 0.02 })
    await cluster.replicas[0].pauseReplay()
    onTestFinished(() => cluster.replicas[0].resumeReplay())
    await sql`insert into items (name) values ('late')`
    expect(await sql.begin('read only', (tx) => tx`select from items where name = 'late'`)).toHaveLength(1)
  })
})
