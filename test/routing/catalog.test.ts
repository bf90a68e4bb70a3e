import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { loadParser } from '../../src/sql/parsers.js'
import {
  connect,
  errorOf,
  isOnReplica,
  isVersion4,
  ownCluster,
  recordingLogger,
  sharedCluster,
  until,
} from '../support/index.js'
import { schema, serversThatRan } from './fixtures.js'

const cluster = sharedCluster({ replicas: 1, schema, settings: { log_statement: 'all' } })

const ranOn = (sql, text: string) => serversThatRan(cluster.servers, text, () => sql.unsafe(text))
const targetOf = async (sql, text: string) => (await sql.route(text)).target
const lookupsIn = (log: string) => log.split('with recursive wanted').length - 1

describe('the catalog', () => {
  test('is asked once for many new names, and not for a warm statement, which is not parsed either', async () => {
    const sql = connect(cluster)
    const texts = ['select * from users', 'select * from orders', 'select twice(1)']
    const cold = cluster.primary.watchLog()
    await Promise.all(texts.map((text) => sql.unsafe(text)))
    expect(lookupsIn(cold())).toBe(1)

    const parse = vi.spyOn(await loadParser('auto'), 'parse')
    const warm = cluster.primary.watchLog()
    for (const text of [...texts, ...texts]) await sql.unsafe(text)
    expect([lookupsIn(warm()), parse.mock.calls.length]).toEqual([0, 0])
    parse.mockRestore()
  })

  test('takes a name as a parameter, whatever is in it', async () => {
    const sql = connect(cluster, { max_wait: 10 })
    const name = `"a'b""; drop table users; \\ ${'x'.repeat(80)}"`
    await sql.unsafe(`create table ${name} (id int)`)
    expect(await ranOn(sql, `select * from ${name}`)).toEqual(['replica'])
  })

  test("is read without the user's only connection", async () => {
    const sql = connect(cluster, { max: 1 })
    await sql.begin(async () => expect(await targetOf(sql, 'select * from active_users')).toBe('replica'))
  })

  test('names what decided', async () => {
    const sql = connect(cluster)
    const reasons = await Promise.all(
      [
        'select * from job_lock',
        'select * from scratch_view',
        'select * from nowhere',
        'select * from users for update',
        'select 1',
      ].map(async (text) => (await sql.route(text)).reason),
    )
    expect(reasons).toEqual([
      'public.try_job_lock() is volatile, and job_lock reaches it',
      'public.scratch is unlogged, and scratch_view reaches it',
      'relation nowhere is not in the catalog',
      'it contains a row lock',
      'a read',
    ])
  })

  test.each([
    ['on the pool', (sql, ddl) => sql.unsafe(ddl)],
    ['in begin', (sql, ddl) => sql.begin((tx) => tx.unsafe(ddl))],
    ['in a DO block', (sql, ddl) => sql.unsafe(`do $$ begin ${ddl}; end $$`)],
    [
      "in a reserved connection's transaction",
      async (sql, ddl) => {
        const reserved = await sql.reserve()
        await reserved.unsafe(`begin; ${ddl}`)
        await sql.route('select changing()')
        await reserved`commit`
        reserved.release()
      },
    ],
  ])('is refreshed at once by DDL %s', async (_, run) => {
    const sql = connect(cluster)
    await sql`create or replace function changing() returns int language sql stable as 'select 1'`
    expect(await targetOf(sql, 'select changing()')).toBe('replica')
    await run(sql, 'alter function changing volatile')
    expect(await targetOf(sql, 'select changing()')).toBe('primary')
  })

  test('is read behind a lock on the table', async () => {
    await cluster.primary.admin.begin(async (tx) => {
      await tx`lock table users`
      expect(await targetOf(connect(cluster), 'table active_users')).toBe('replica')
    })
  })

  test('is read on a standby while the primary is down', async () => {
    const own = await ownCluster({ replicas: 1 })
    await own.primary.kill()
    expect(await connect(own)`select count(*) from items`).toHaveLength(1)
  })

  test('keeps reads on the primary where it is closed, and says so once', async () => {
    const own = await ownCluster({ replicas: 1 })
    await own.primary.admin`revoke select on pg_proc from public`
    await own.caughtUp()
    const logger = recordingLogger()
    const sql = connect(own, { logger })
    expect([await isOnReplica(sql), await targetOf(sql, 'table items')]).toEqual([false, 'primary'])
    expect(logger.lines.filter(({ level }) => level === 'warn').map(({ event }) => event)).toEqual(['catalog'])
  })
})

describe('the user overrules', () => {
  test('but cannot move an advisory lock, which a standby would grant a second time', async () => {
    const sql = connect(cluster, { read_functions: [/^pg_/] })
    expect(await sql.route('select pg_try_advisory_xact_lock(1)')).toMatchObject({
      target: 'primary',
      reason: 'pg_try_advisory_xact_lock() uses an advisory lock',
    })
  })

  test('with lists of names and expressions, through views too', async () => {
    const sql = connect(cluster, {
      read_functions: ['try_job_lock'],
      write_functions: [/^twi/g],
      primary_tables: ['public.users'],
    })
    const targets = ['table job_lock', 'select twice(1)', 'select twice(2)', 'table active_users', 'table orders']
    expect(await Promise.all(targets.map((text) => targetOf(sql, text)))).toEqual([
      'replica',
      'primary',
      'primary',
      'primary',
      'replica',
    ])
  })

  test('with classify, except for plain writes', async () => {
    const sql = connect(cluster, { max_wait: 10, classify: (text) => (text.includes('orders') ? 'write' : 'read') })
    expect(await ranOn(sql, 'select * from orders')).toEqual(['primary'])
    expect(await ranOn(sql, 'select try_job_lock()')).toEqual(['replica'])
    expect(await ranOn(sql, 'update users set name = name')).toEqual(['primary'])
  })

  test('and a classify that throws costs only the offload', async () => {
    const sql = connect(cluster, { logger: recordingLogger(), classify: () => JSON.parse('') })
    expect(await isOnReplica(sql)).toBe(false)
  })
})

describe('the safety net', () => {
  test('runs on the primary what a standby refuses, once, and remembers', async () => {
    const sql = connect(cluster, { max_wait: 10 })
    await sql`create function sly() returns int language sql stable as 'select add_user(''sly'')'`
    await sql`create function peek() returns bigint language plpgsql stable as 'begin return (select count(*) from scratch); end'`
    for (const text of ['select sly()', 'select peek()']) {
      expect(await ranOn(sql, text)).toEqual(['primary', 'replica'])
      expect(await ranOn(sql, text)).toEqual(['primary'])
    }
    expect(await sql`select from users where name = 'sly'`).toHaveLength(2)
  })

  test('covers a table that another client has made and the replica does not have yet', async () => {
    const sql = connect(cluster)
    await until(() => isOnReplica(sql))
    await cluster.replicas[0].pauseReplay()
    onTestFinished(() => cluster.replicas[0].resumeReplay())
    await cluster.primary.admin.unsafe('create table recent (); grant select on recent to app')
    expect(await ranOn(sql, 'table recent')).toEqual(['primary', 'replica'])
  })

  test('sends the same parameters again, and covers cursors and batches', async () => {
    const sql = connect(cluster, { read_functions: ['nextval'] })
    const [row] =
      await sql`select nextval('tickets') > 0 as ok, ${sql.json({ a: 1 })} as json, ${Buffer.from('b')}::bytea as bytes`
    expect(row).toEqual({ ok: true, json: { a: 1 }, bytes: Buffer.from('b') })
    const batches = []
    for await (const batch of sql`select nextval('tickets') from generate_series(1, 3)`.cursor(2))
      batches.push(batch.length)
    expect(batches).toEqual([2, 1])
    if (isVersion4) expect(await sql.batch([sql`select 1`, sql`select nextval('tickets')`])).toHaveLength(2)
  })

  test('stays out of it once a row was delivered, or where the replica was asked for', async () => {
    const sql = connect(cluster, { read_functions: ['nextval'] })
    await until(() => isOnReplica(sql))
    const late = sql`select case when n > 1 then nextval('tickets') end from generate_series(1, 2) n`
    expect((await errorOf(late.cursor(1, () => {}))).code).toBe('25006')
    expect((await errorOf(sql.replica`delete from orders`)).code).toBe('25006')
  })
})
