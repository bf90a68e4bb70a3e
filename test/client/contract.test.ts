import { subscribe, tracingChannel, unsubscribe } from 'node:diagnostics_channel'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import {
  closing,
  connect,
  driver,
  errorOf,
  ITEMS,
  isVersion4,
  postgres,
  sharedCluster,
  until,
} from '../support/index.js'

const cluster = sharedCluster({ schema: `${ITEMS} create type mood as enum ('calm', 'glad');` })

beforeAll(async () => {
  await cluster.primary.admin.unsafe('alter role app replication; create publication alltables for all tables')
})

const quiet = { onnotice: () => {} }
const clients = {
  'the bare driver': (options?) => closing(driver(cluster.primary.url, { ...quiet, ...options })),
  'the resolver with replicas': (options?) => connect(cluster, options),
  'the resolver on one server': (options?) => closing(postgres(cluster.primary.url, { ...quiet, ...options })),
}

const rows = async (query) => [...(await query)]
const unique = () => `name-${Math.random()}`
const count = async (sql, name) => (await sql`select count(*)::int as count from items where name = ${name}`)[0].count

async function untilSleeping(text: string) {
  const isRunning = (server) =>
    server.admin`select from pg_stat_activity where wait_event = 'PgSleep' and strpos(query, ${text}) > 0`
  await until(async () => (await Promise.all(cluster.servers.map(isRunning))).flat().length > 0)
}

describe.each(Object.entries(clients))('%s', (_, open) => {
  test('runs tagged queries and gives their metadata', async () => {
    const sql = open()
    const result = await sql`select ${1}::int as one, ${'a'} as text, ${true}::bool as flag, ${null} as nothing`
    expect([...result]).toEqual([{ one: 1, text: 'a', flag: true, nothing: null }])
    expect([result.command, result.count, result.columns.length]).toEqual(['SELECT', 1, 4])
    expect(result.statement.string).toContain('$4')
    expect(result.state.pid).toBeGreaterThan(0)
  })

  test('nests fragments and helpers', async () => {
    const sql = open()
    const [first, second] = [unique(), unique()]
    await sql`insert into ${sql('items')} ${sql([{ name: first }, { name: second }])}`
    await sql`update items set ${sql({ name: `${second}!` })} where name = ${second}`
    const filter = sql`where name in ${sql([first, `${second}!`])} ${[sql`order by`, sql`id`]}`
    expect(await rows(sql`select ${sql(['name'])} from items ${filter}`)).toEqual([
      { name: first },
      { name: `${second}!` },
    ])
  })

  test('lets one call site be a read and then a write', async () => {
    const sql = open()
    const name = unique()
    const run = (statement) => sql`${statement}`
    await run(sql`select 1`)
    await run(sql`insert into items (name) values (${name})`)
    expect(await count(sql, name)).toBe(1)
  })

  test('keeps queries lazy, and runs each once', async () => {
    const sql = open()
    const name = unique()
    const insert = sql`insert into items (name) values (${name})`
    expect(await count(sql, name)).toBe(0)
    expect(insert.execute()).toBe(insert)
    await Promise.all([insert, insert])
    expect(await count(sql, name)).toBe(1)
  })

  test('runs unsafe, simple, values and raw', async () => {
    const sql = open()
    expect(await rows(sql.unsafe('select $1::int as n', [2]))).toEqual([{ n: 2 }])
    expect((await sql`select 1 as a; select 2 as b`.simple()).map((result) => [...result])).toEqual([
      [{ a: 1 }],
      [{ b: 2 }],
    ])
    expect(await rows(sql`select 1, 'b'`.values())).toEqual([[1, 'b']])
    expect(await rows(sql`select 1`.raw())).toEqual([[Buffer.from('1')]])
  })

  test('runs files', async () => {
    const sql = open()
    const folder = mkdtempSync(join(tmpdir(), 'file-'))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    writeFileSync(join(folder, 'query.sql'), '-- größe\r\nselect $1::int as n;\r\n')
    writeFileSync(join(folder, 'marked.sql'), '\ufeffselect 1')
    expect(await rows(sql.file(join(folder, 'query.sql'), [3]))).toEqual([{ n: 3 }])
    expect((await errorOf(sql.file(join(folder, 'missing.sql')))).code).toBe('ENOENT')
    expect((await errorOf(sql.file(join(folder, 'marked.sql')))).code).toBe('42601')
  })

  test('describes without running', async () => {
    const sql = open()
    const name = unique()
    const { columns, types } = await sql`insert into items (name) values (${name}) returning id`.describe()
    expect([columns[0].name, types]).toEqual(['id', [25]])
    expect((await sql`select name from items`.describe()).columns[0].type).toBe(25)
    expect(await count(sql, name)).toBe(0)
  })

  test('streams rows with forEach and cursors', async () => {
    const sql = open()
    const series = () => sql`select generate_series(1, 5) as n`
    const seen = []
    await series().forEach(({ n }) => void seen.push(n))
    await series().cursor(2, async (batch) => void seen.push(batch.length))
    for await (const batch of series().cursor(3)) seen.push(batch.map(({ n }) => n))
    for await (const [{ n }] of series().cursor()) if (seen.push(n) && n === 2) break
    await series().cursor(() => seen.push('once') && sql.CLOSE)
    expect(seen).toEqual([1, 2, 3, 4, 5, 2, 2, 1, [1, 2, 3], [4, 5], 1, 2, 'once'])
  })

  test("rejects with a cursor callback's own error", async () => {
    const thrown = Object.assign(new Error('mine'), { code: 'ECONNRESET' })
    const sql = open()
    expect(await errorOf(sql`select generate_series(1, 5)`.cursor(() => Promise.reject(thrown)))).toBe(thrown)
    expect(await rows(sql`select 1 as n`)).toEqual([{ n: 1 }])
  })

  test('cancels a running query, and one that has not started', async () => {
    const sql = open()
    const running = sql`select pg_sleep(20) as cancelled`.execute()
    await untilSleeping('as cancelled')
    running.cancel()
    expect((await errorOf(running)).code).toBe('57014')
    const lazy = sql`select 1`
    lazy.cancel()
    expect((await errorOf(lazy)).code).toBe('57014')
  })

  test('copies in and out', async () => {
    const sql = open()
    const name = unique()
    await pipeline(Readable.from([`${name}\n`, `${name}\n`]), await sql`copy items (name) from stdin`.writable())
    expect(await count(sql, name)).toBe(2)
    expect(await text(await sql`copy (select 1, 2) to stdout`.readable())).toBe('1\t2\n')
  })

  test('commits, rolls back and keeps savepoints apart', async () => {
    const sql = open()
    const [kept, undone] = [unique(), unique()]
    const result = await sql.begin('isolation level repeatable read', async (tx) => {
      await tx`insert into items (name) values (${kept})`
      await errorOf(
        tx.savepoint('named', (inner) => [inner`insert into items (name) values (${undone})`, inner`select 1 / 0`]),
      )
      await tx.savepoint((inner) => inner`insert into items ${sql({ name: kept })}`)
      expect(await count(sql, kept)).toBe(0)
      return (await tx`show transaction_isolation`)[0].transaction_isolation
    })
    const thrown = new Error('no')
    const failed = sql.begin((tx) => tx`insert into items (name) values (${undone})`.then(() => Promise.reject(thrown)))
    expect(await errorOf(failed)).toBe(thrown)
    expect([result, await count(sql, kept), await count(sql, undone)]).toEqual(['repeatable read', 2, 0])
  })

  test('awaits an array of queries in begin, and fails on an error that was caught', async () => {
    const sql = open()
    expect((await sql.begin((tx) => [tx`select 1 as n`, tx`select 2 as n`])).map(([{ n }]) => n)).toEqual([1, 2])
    expect((await errorOf(sql.begin((tx) => tx`select 1 / 0`.catch(() => {})))).code).toBe('22012')
  })

  test('prepares a transaction for two-phase commit', async () => {
    const sql = open()
    const name = unique()
    await sql.begin(async (tx) => {
      await tx`insert into items (name) values (${name})`
      tx.prepare('twophase')
    })
    expect(await count(sql, name)).toBe(0)
    await sql`commit prepared 'twophase'`
    expect(await count(sql, name)).toBe(1)
  })

  test('reserves one connection', async () => {
    const reserved = await open().reserve()
    await reserved`set application_name = 'mine'`
    expect(await rows(reserved`show application_name`)).toEqual([{ application_name: 'mine' }])
    reserved.release()
  })

  test('listens, notifies and unlistens', async () => {
    const sql = open()
    const heard = []
    const first = await sql.listen(
      'news',
      (payload) => heard.push(payload),
      () => heard.push('listening'),
    )
    await sql.listen('other', (payload) => heard.push(payload))
    await sql.notify('news', 'a')
    await until(() => heard.length === 2)
    await first.unlisten()
    await sql.notify('news', 'b')
    await sql.notify('other', 'c')
    await until(() => heard.length === 3)
    expect(heard).toEqual(['listening', 'a', 'c'])
    expect(first.state.pid).toBeGreaterThan(0)
  })

  test('keeps its listeners when another listen fails', async () => {
    const sql = open()
    const heard = []
    await sql.listen('kept', (payload) => heard.push(payload))
    expect((await errorOf(sql.listen('', () => {}))).code).toBe('42601')
    await sql.notify('kept', 'a')
    await until(() => heard.length === 1)
  })

  test('ends although a finished COPY has not been read', async () => {
    const sql = open()
    const stream = await sql`copy (select 1) to stdout`.readable()
    await sql.end()
    expect(await text(stream)).toBe('1\n')
  })

  test('fails begin, and only begin, on a forEach that was not awaited', async () => {
    const failed = open().begin((tx) => {
      tx`select 1 / 0`.forEach(() => {})
      return tx`select 1`
    })
    expect((await errorOf(failed)).code).toBe('22012')
  })

  test('subscribes to changes', async () => {
    const sql = open()
    const name = unique()
    const names = []
    const subscription = await sql.subscribe('insert:items', (row) => void names.push(row.name))
    await sql`insert into items (name) values (${name})`
    await until(() => names.length > 0)
    subscription.unsubscribe()
    expect(names).toEqual([name])
  })

  test('writes and reads large objects', async () => {
    const object = await open().largeObject()
    await object.write(Buffer.from('content'))
    await object.seek(0)
    expect((await object.read(7))[0].data.toString()).toBe('content')
    await object.close()
  })

  test('applies custom types, JSON, arrays and transforms', async () => {
    const point = {
      to: 600,
      from: [600],
      serialize: ([x, y]) => `(${x},${y})`,
      parse: (raw) => raw.slice(1, -1).split(',').map(Number),
    }
    const sql = open({ types: { point, bigint: driver.BigInt }, transform: { ...driver.camel, undefined: null } })
    await sql`select 1`
    const array = isVersion4 ? [1, 2] : sql.array([1, 2], 23)
    const [row] = await sql`
      select ${sql.typed.point([1, 2])} as a_point, 5::bigint as big, ${sql.json({ a: 1 })} as json,
        ${array}::int[] as list, '{calm}'::mood[] as moods, ${undefined} as ${sql('notThere')}`
    expect(row).toEqual({ aPoint: [1, 2], big: 5n, json: { a: 1 }, list: [1, 2], moods: ['calm'], notThere: null })
  })

  test('takes parsers and serializers that are assigned later', async () => {
    const sql = open()
    sql.options.parsers[1082] = (raw) => `date ${raw}`
    sql.options.serializers[114] = (value) => value
    for (const client of [sql, sql, sql.primary ?? sql]) {
      expect(await rows(client`select '2020-01-02'::date as day, ${'{"a":1}'}::json as json`)).toEqual([
        { day: 'date 2020-01-02', json: { a: 1 } },
      ])
    }
  })

  test('shows options and parameters', async () => {
    const sql = open({ max: 3, connection: { application_name: 'shown' } })
    await sql`select 1`
    expect([sql.options.max, sql.options.port, sql.options.database]).toEqual([3, [cluster.primary.port], 'app'])
    expect(sql.parameters).toMatchObject({
      application_name: 'shown',
      ...(cluster.primary.majorVersion >= 14 && { in_hot_standby: 'off' }),
    })
  })

  test("keeps an error's class, fields and the caller's line", async () => {
    const sql = open()
    async function theCaller() {
      await sql`select 1 / ${0}`
    }
    const error = await errorOf(theCaller())
    expect(error).toBeInstanceOf(postgres.PostgresError)
    expect([error.code, error.severity, error.query, error.args]).toEqual(['22012', 'ERROR', 'select 1 / $1', [0]])
    expect(error.stack).toContain('theCaller')
    expect((await errorOf(sql`selec 1`)).code).toBe('42601')
    expect((await errorOf(sql`select * from nowhere`)).code).toBe('42P01')
    expect((await errorOf(sql`select ${sql({ a: undefined })}`)).code).toBe('UNDEFINED_VALUE')
    expect(() => sql('select 1').then()).toThrow('NOT_TAGGED_CALL')
  })

  test('shows each query to debug once, and notices to onnotice', async () => {
    const [texts, notices] = [[], []]
    const sql = open({
      debug: (_, text) => texts.push(text),
      onnotice: ({ message }) => notices.push(message),
      fetch_types: false,
    })
    await sql`select id from items limit 1`
    await sql`do $$ begin raise notice 'hello'; end $$`
    await sql.begin((tx) => tx`select 2`)
    expect(texts.map((text) => text.trim().slice(0, 8))).toEqual([
      'select i',
      'do $$ be',
      'begin',
      'select 2',
      'commit',
    ])
    expect(notices).toEqual(['hello'])
  })

  test('finishes started queries at end, and refuses new ones', async () => {
    const sql = open()
    const started = sql`select count(*) from items`.execute()
    await sql.end()
    expect(await started).toHaveLength(1)
    expect((await errorOf(sql`select 1`)).code).toBe('CONNECTION_ENDED')
  })

  test("stops running queries at end's timeout", async () => {
    const sql = open()
    const stopped = errorOf(sql`select pg_sleep(3) as ended`)
    await untilSleeping('as ended')
    await sql.end({ timeout: 0.01 })
    expect((await stopped).code).toBe('CONNECTION_DESTROYED')
    await Promise.all(
      cluster.servers.map(
        ({ admin }) => admin`select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'`,
      ),
    )
  })

  describe.runIf(isVersion4)('on version 4', () => {
    test('batches', async () => {
      const sql = open()
      const name = unique()
      const insert = () => sql`insert into items (name) values (${name})`
      const part = sql`select 1 as n`
      expect((await sql.batch([part, sql`select 2 as n`])).map(([{ n }]) => n)).toEqual([1, 2])
      expect(await rows(part)).toEqual([{ n: 1 }])
      await sql.batch([sql`select 1`, insert()])
      await sql.begin((tx) => tx.batch([insert()]))
      const skipped = insert()
      expect(await errorOf(sql.batch([skipped, sql`select 1 / 0`]))).toMatchObject({ code: '22012', index: 1 })
      expect((await errorOf(skipped)).skipped).toBe(true)
      expect([await count(sql, name), await sql.batch([])]).toEqual([2, []])
    })

    test('aborts by signal, and times out', async () => {
      const sql = open({ query_timeout: 0.3 })
      expect((await errorOf(sql`select pg_sleep(20)`.signal(AbortSignal.timeout(100)))).code).toBe('57014')
      expect((await errorOf(sql`select pg_sleep(20)`)).code).toBe('QUERY_TIMEOUT')
      expect((await errorOf(sql.begin(() => 1).signal(AbortSignal.abort()))).code).toBe('57014')
      expect((await errorOf(sql.reserve().signal(AbortSignal.abort()))).code).toBe('57014')
    })

    test('joins, and takes identifiers, parsers and types by name', async () => {
      const sql = open({
        types: { mood: { to: 'mood', from: 'mood', serialize: String, parse: (raw) => raw.toUpperCase() } },
      })
      const query = sql`select ${sql`,`.join([sql`1 as ${sql.identifier('a.b')}`, sql`${sql.typed.mood('glad')}::mood`])}`
      expect(query.text).toContain('"a.b"')
      expect(await rows(query.parsers({ 23: (raw) => `#${raw}` }))).toEqual([{ 'a.b': '#1', mood: 'GLAD' }])
      expect(await rows(sql`select ${sql.typed.mood('calm')} as mood`)).toEqual([{ mood: 'CALM' }])
    })

    test('nests begin, and rolls back by hand', async () => {
      const sql = open()
      const name = unique()
      await sql.begin(async (tx) => {
        await tx.begin((inner) => inner`insert into items (name) values (${name})`)
        await tx.begin((inner) => inner`insert into items (name) values (${name})`.then(() => inner.rollback()))
      })
      expect(await count(sql, name)).toBe(1)
    })

    test('runs what a function started just before end', async () => {
      const sql = open()
      const notified = sql.notify('last', 'call')
      await sql.end()
      expect(await notified).toHaveLength(1)
    })

    test('counts connections, and disposes', async () => {
      const sql = open()
      const reserved = await sql.reserve()
      expect(sql.stats).toMatchObject({ connections: 1, leased: 1 })
      reserved[Symbol.dispose]()
      expect(sql.stats.leased).toBe(0)
      await sql[Symbol.asyncDispose]()
      expect((await errorOf(sql`select 1`)).code).toBe('CONNECTION_ENDED')
    })

    test('traces each query once', async () => {
      const traces = []
      const { name } = tracingChannel('postgres:query').asyncEnd
      const record = (trace) => traces.push([trace.query, trace.port > 0])
      subscribe(name, record)
      onTestFinished(() => void unsubscribe(name, record))
      const sql = open()
      await sql`select id from items limit 1`
      await sql`select 2`.forEach(() => {})
      expect(traces).toEqual([
        ['select id from items limit 1', true],
        ['select 2', true],
      ])
    })
  })
})

describe('the resolver has every member of the driver', () => {
  const lacking = (theirs, ours) => Reflect.ownKeys(theirs).filter((key) => !(key in ours))

  test('among the statics, on a client and in its options', () => {
    const [bare, sql] = [clients['the bare driver'](), connect(cluster)]
    expect(lacking(driver, postgres)).toEqual([])
    for (const client of [sql, sql.primary, sql.replica]) expect(lacking(bare, client)).toEqual([])
    expect(lacking(bare.options, sql.options)).toEqual([])
  })

  test('on the handles of begin, transaction and reserve', async () => {
    const [bare, sql] = [clients['the bare driver'](), connect(cluster)]
    await bare.begin(async (theirs) => {
      expect(await sql.begin((ours) => lacking(theirs, ours))).toEqual([])
      expect(await sql.transaction((ours) => lacking(theirs, ours))).toEqual([])
    })
    expect(lacking(await bare.reserve(), await sql.reserve())).toEqual([])
  })
})
