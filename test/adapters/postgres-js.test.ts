import { Readable } from 'node:stream'
import { text as readAll } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { describe, expect, test } from 'vitest'
import { closing, driver, errorOf, isVersion4, relayTo, untilRunning } from '../support/index.js'
import { asTenant, poolOf, portContract, send, TENANT, unique } from './port-contract.js'
import { openAdapter } from './postgres-js.js'

const cluster = portContract(openAdapter)

function setUp({ url = cluster.primary.url, ...options } = {}) {
  const opened = openAdapter(url, { max: 1, ...options })
  const pool = poolOf(opened)
  const run = async (use, prelude = null, target = pool) => send(await opened.startWith(use), target, prelude)
  const expectClean = async () => {
    const [row] = await run((sql) => sql.unsafe(`${TENANT}, now() = statement_timestamp() as fresh`).values())
    expect([row, opened.notices]).toEqual([['', true], []])
  }
  return { ...opened, pool, run, expectClean }
}

const setting = (sql) => sql`current_setting('app.tenant', true)`
const series = (sql) => sql`select ${setting(sql)} as tenant from generate_series(1, ${5}::int)`

async function drain(batches, most = Number.POSITIVE_INFINITY) {
  const rows = []
  for await (const batch of batches) if (rows.push(...batch) >= most) break
  return rows
}

async function gather(use) {
  const rows = []
  await use((some) => void rows.push(...[some].flat()))
  return rows
}

/** Each gives rows that hold the tenant. */
const KINDS = {
  tagged: (sql) => sql`select ${setting(sql)} as tenant, ${1}::int`,
  'without parameters': (sql) => sql`select ${setting(sql)} as tenant`,
  unsafe: (sql) => sql.unsafe(`${TENANT}, $1::int`, [1]),
  simple: (sql) => sql.unsafe(`select 1; ${TENANT}`).then((results) => results[1]),
  cursor: (sql) => gather((add) => series(sql).cursor(2, add)),
  iterator: (sql) => drain(series(sql).cursor(2)),
  'iterator that stops early': (sql) => drain(series(sql).cursor(2), 2),
  forEach: (sql) => gather((add) => series(sql).forEach(add)),
  copy: async (sql) => [{ tenant: (await readAll(await sql.unsafe(`copy (${TENANT}) to stdout`).readable())).trim() }],
  ...(isVersion4 && { batch: async (sql) => (await sql.batch([series(sql), series(sql)])).flat() }),
}

describe('a prelude on postgres.js', () => {
  test.each([
    { prepare: true, onlyReads: true },
    { prepare: true, onlyReads: false },
    { prepare: false, onlyReads: true },
    { prepare: true, onlyReads: true, max_pipeline: 1 },
    { prepare: true, onlyReads: true, max_pipeline: 0 },
    { prepare: true, onlyReads: true, max: 3 },
  ])('holds for every kind of query: %o', async ({ onlyReads, ...options }) => {
    const { pool, run, expectClean } = setUp(options)
    async function runAll(target, opensTransaction = true) {
      for (const [kind, use] of [...Object.entries(KINDS), ...Object.entries(KINDS)]) {
        const rows = await run(use, asTenant(kind, { onlyReads, opensTransaction }), target)
        expect(new Set(rows.map(({ tenant }) => tenant))).toEqual(new Set([kind]))
      }
      const described = await run(
        (sql) => series(sql).describe(),
        asTenant('a', { onlyReads, opensTransaction }),
        target,
      )
      expect(described.columns[0].name).toBe('tenant')
    }
    await runAll(pool)
    const held = await pool.reserve(() => {})
    await runAll(held)
    held.release()
    await pool.begin(
      '',
      (connection) => runAll(connection, false),
      () => {},
    )
    await expectClean()
  })

  test('delivers nothing of any kind of query that is declined', async () => {
    const { pool, startWith, expectClean } = setUp()
    for (const use of Object.values(KINDS)) {
      const started = await startWith(use)
      expect(await send(started, pool, asTenant('a', { accepts: () => false }))).toBe('declined')
      const rows = await send(started, pool, asTenant('b'))
      expect(new Set(rows.map(({ tenant }) => tenant))).toEqual(new Set(['b']))
    }
    await expectClean()
  })

  test('adds no round trip to a read', async () => {
    const relay = await relayTo(cluster.primary)
    const { run } = setUp({ url: relay.url, max: 2 })
    const statements = [...asTenant('a').statements, 'select pg_sleep(0.34)']
    const n = unique()
    const result = run((sql) => sql.unsafe(`insert into notes (n) values (${n})`), asTenant('a', { statements }))
    await untilRunning(cluster.primary, 'pg_sleep(0.34)')
    // A write stands for the read, to show how far the server gets while its answers are withheld.
    relay.hold()
    await expect
      .poll(() => cluster.primary.admin`select tenant from notes where n = ${n}`, { timeout: 5000 })
      .toEqual([{ tenant: 'a' }])
    relay.deliver()
    await result
  })

  test('finishes a COPY FROM when it has committed, or with the error of its commit', async () => {
    const { run, expectClean } = setUp()
    const copy = (...values: number[]) =>
      run(
        async (sql) =>
          pipeline(Readable.from(values.map((n) => `${n}\n`)), await sql`copy notes (n) from stdin`.writable()),
        asTenant('a', { onlyReads: false }),
      )
    const [n, twice] = [unique(), unique()]
    await copy(n)
    expect(await cluster.primary.admin`select tenant from notes where n = ${n}`).toEqual([{ tenant: 'a' }])
    expect((await errorOf(copy(twice, twice))).code).toBe('23505')
    await expectClean()
  })

  test('refuses a query during its COPY FROM on the only connection', async () => {
    const { run, expectClean } = setUp()
    const stream = await run((sql) => sql`copy notes (n) from stdin`.writable(), asTenant('a', { onlyReads: false }))
    expect((await errorOf(run((sql) => sql`select 1`))).code).toBe('COPY_IN_PROGRESS')
    await errorOf(pipeline(Readable.from(['not a number\n']), stream).then(() => Promise.reject(new Error('finished'))))
    await expectClean()
  })

  test.each([1, 2])('is sent again with a prepared statement that has gone stale (max: %i)', async (max) => {
    const { run, expectClean, notices } = setUp({ max })
    await run((sql) => sql.unsafe('drop table if exists shifting; create table shifting as select 1 as a'))
    notices.length = 0
    const read = (sql) => sql`select *, ${setting(sql)} as tenant from shifting where a = ${1}`
    await run(read, asTenant('a'))
    await cluster.primary.admin`alter table shifting add b int`
    expect([...(await run(read, asTenant('b')))]).toEqual([{ a: 1, b: null, tenant: 'b' }])
    await expectClean()
  })

  test("does not take in another caller's stale statement", async () => {
    const { run, expectClean } = setUp()
    await run((sql) => sql`create table drifting as select 1 as a`)
    const read = (sql) => sql`select *, ${setting(sql)} as tenant from drifting`
    await run(read)
    await cluster.primary.admin`alter table drifting add b int`
    const [[other], [own]] = await Promise.all([run(read), run(KINDS.tagged, asTenant('a', { onlyReads: false }))])
    expect([other.tenant || '', own.tenant]).toEqual(['', 'a'])
    await expectClean()
  })

  test.each([1, 2])('survives a query that cannot be built, and a callback that throws (max: %i)', async (max) => {
    const { run, expectClean } = setUp({ max })
    const at = (value) => (sql) => sql`select ${value}::timestamptz`
    const fail = () => {
      throw new Error('mine')
    }
    await run(at(new Date()))
    await run(at(new Date()), asTenant('a'))
    expect((await errorOf(run(at(undefined), asTenant('a')))).code).toBe('UNDEFINED_VALUE')
    expect((await errorOf(run(at(new Date(Number.NaN)), asTenant('a')))).name).toBe('RangeError')
    expect((await errorOf(run((sql) => series(sql).cursor(2, fail), asTenant('a')))).message).toBe('mine')
    expect((await errorOf(run((sql) => series(sql).forEach(fail), asTenant('a')))).message).toBe('mine')
    await expectClean()
  })

  test.each([1, 2])('is left by a query that its caller cancels, at any moment (max: %i)', async (max) => {
    const { pool, startWith, expectClean } = setUp({ max })
    await expectClean()
    for (const wait of [null, () => new Promise(setImmediate), () => untilRunning(cluster.primary, 'pg_sleep(33)')]) {
      let query = null
      const failure = errorOf(send(await startWith((sql) => (query = sql`select pg_sleep(33)`)), pool, asTenant('a')))
      if (wait) await wait()
      query.cancel()
      expect((await failure).code).toBe('57014')
      await expectClean()
    }
  })

  test('keeps its place behind a query that is cancelled before its turn', async () => {
    const { pool, run, startWith, expectClean } = setUp()
    await expectClean()
    let query = null
    const ahead = run((sql) => sql`select pg_sleep(0.35)`)
    const cancelled = await startWith((sql) => (query = sql`select pg_sleep(34)`))
    const failure = errorOf(send(cancelled, pool))
    const behind = [run(KINDS['without parameters']), run(KINDS.tagged, asTenant('a'))]
    await untilRunning(cluster.primary, 'pg_sleep(0.35)')
    query.cancel()
    expect([(await failure).code, (await ahead).length]).toEqual(['57014', 1])
    expect((await Promise.all(behind)).map(([{ tenant }]) => tenant || '')).toEqual(['', 'a'])
  })

  test.each([1, 2])("stays out of the user's debug, transforms and errors (max: %i)", async (max) => {
    const [texts, rows] = [[], []]
    const from = (row) => rows.push(row) && row
    const { run } = setUp({
      max,
      fetch_types: false,
      debug: (_, text) => texts.push(text),
      transform: { row: { from } },
    })
    await run((sql) => sql`select 1 as n`, asTenant('secret', { accepts: ([[tenant]]) => tenant === 'secret' }))
    await run((sql) => sql`select 2 as n`, asTenant('secret'))
    expect([texts, rows]).toEqual([
      ['select 1 as n', 'select 2 as n'],
      [{ n: 1 }, { n: 2 }],
    ])
    const error = await errorOf(run((sql) => sql`select 2`, asTenant('a', { statements: [`select 'secret', 1 / 0`] })))
    expect([error.query, error.index]).toEqual(['select 2', undefined])
  })
})

test.each([{}, { fetch_types: false }, { transform: { column: driver.toPascal } }])(
  "a connection's identification leaves arrays and debug as the driver has them: %o",
  async (options) => {
    const [ours, theirs] = [[], []]
    const read = (sql) => sql`select array[1, 2] as numbers`
    const bare = closing(driver(cluster.primary.url, { ...options, debug: (_, text) => theirs.push(text) }))
    const { run } = setUp({ ...options, debug: (_, text) => ours.push(text) })
    expect([[...(await run(read))], ours]).toEqual([[...(await read(bare))], theirs])
  },
)
