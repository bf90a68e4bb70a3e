import { once } from 'node:events'
import { type AddressInfo, createServer } from 'node:net'
import { describe, expect, onTestFinished, test } from 'vitest'
import { isConnectionLoss } from '../../src/base/driver/faults.js'
import type { Driver, Endpoint, Prelude, Query, QueryTarget } from '../../src/base/driver/port.js'
import { hasPgBouncer, startPgBouncer } from '../harness/pgbouncer.js'
import { urlFor } from '../harness/server.js'
import { errorOf, relayTo, sharedCluster, until, untilNotRunning, untilRunning } from '../support/index.js'
import { seededRandom } from '../support/random.js'

// biome-ignore lint/suspicious/noExplicitAny: whatever the caller's query gives
type Rows = any

/** A query that its caller has started and that nothing has sent. `result` is what the caller gets: the rows. */
export interface Started {
  query: Query
  result: Promise<Rows>
}

export interface Opened {
  driver?: Driver
  endpoint: Endpoint
  /** The statement is prepared where the driver can and `prepare` is not false. */
  start(text: string, values?: unknown[]): Promise<Started>
  /** The notices that the user's hook has had. */
  notices: string[]
}

/** Makes an adapter's driver for one server. Nothing connects. */
export type Open = (url: string, options: { max: number; prepare?: boolean }) => Opened

export const SCHEMA = `
  create table notes (tenant text default current_setting('app.tenant', true), n int unique deferrable initially deferred)`

export const TENANT = `select coalesce(current_setting('app.tenant', true), '') as tenant`

export const asTenant = (tenant: string, fields: Partial<Prelude> = {}): Prelude => ({
  statements: [`select set_config('app.tenant', '${tenant}', true)`],
  opensTransaction: true,
  onlyReads: true,
  accepts: null,
  ...fields,
})

/** Sends a query, and passes its outcome to its caller. One that is declined resolves to 'declined'. */
export function send(
  { query, result }: Started,
  target: QueryTarget,
  prelude: Prelude | null = null,
  exclusive = false,
) {
  return new Promise<Rows>((resolve, reject) => {
    query.observer = {
      onResult: (value) => query.resolve(value),
      onError: (error) => query.reject(error),
      onCancel: (error) => query.reject(error),
      onDeclined: () => resolve('declined'),
    }
    result.then(resolve, reject)
    query.send(target, exclusive, prelude)
  })
}

export function watching(identification = 'select pg_backend_pid(), null') {
  const watcher = {
    seen: [],
    identification: () => identification,
    onConnection: (row, processId) => void watcher.seen.push({ row, processId }),
    onUnreachable() {},
  }
  return watcher
}

/** Opens a pool that ends with the test. */
export function poolOf({ endpoint }: Pick<Opened, 'endpoint'>, watcher = watching()) {
  const pool = endpoint.openPool(watcher)
  onTestFinished(() => pool.end(false))
  return pool
}

/** Answers every login with one error, given by its protocol fields, and hangs up. */
export async function refusingProxy(fields: Record<string, string>) {
  const body = Buffer.from(
    `${Object.entries(fields)
      .map(([type, value]) => `${type}${value}\0`)
      .join('')}\0`,
  )
  const header = Buffer.from('E\0\0\0\0')
  header.writeInt32BE(body.length + 4, 1)
  const server = createServer((socket) =>
    socket.on('error', () => {}).once('data', () => socket.end(Buffer.concat([header, body]))),
  )
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  const { port } = server.address() as AddressInfo
  return { port, url: urlFor(port) }
}

let serial = 0
/** A value of `notes.n` that no other test uses. */
export const unique = () => ++serial

/** What every adapter must do. */
export function portContract(open: Open) {
  const cluster = sharedCluster({ replicas: 0, schema: SCHEMA })
  const tenantsOf = async (n: number) =>
    (await cluster.primary.admin`select tenant from notes where n = ${n}`).map(({ tenant }) => tenant)

  function setUp({ url = cluster.primary.url, max = 1, watcher = watching(), ...options } = {}) {
    const opened = open(url, { max, ...options })
    const pool = poolOf(opened, watcher)
    const run = async (text: string, values = [], prelude: Prelude | null = null, target: QueryTarget = pool) =>
      send(await opened.start(text, values), target, prelude)
    const tenant = async (prelude: Prelude | null = null, target: QueryTarget = pool) =>
      (await run(TENANT, [], prelude, target))[0].tenant
    return { ...opened, pool, watcher, run, tenant }
  }

  describe('a pool', () => {
    test('runs a query, and gives the caller its rows or its error', async () => {
      const { run } = setUp()
      expect([...(await run('select $1::int as n', [7]))]).toEqual([{ n: 7 }])
      expect((await errorOf(run('select 1 / 0'))).code).toBe('22012')
    })

    test('gives the rows of our own statements as text', async () => {
      const { pool } = setUp()
      expect(await pool.run('select 1, null, true; set local work_mem = 1024; select 2')).toEqual([
        ['1', null, 't'],
        ['2'],
      ])
      expect(await pool.run('select $1::int + 1', ['1'])).toEqual([['2']])
    })

    test('does not send a query that is abandoned in its queue', async () => {
      const { pool, start, run } = setUp()
      const held = await pool.reserve(() => {})
      const n = unique()
      const queued = await start('insert into notes (n) values ($1)', [n])
      void send(queued, pool)
      expect(queued.query.sent).toBe(false)
      queued.query.abandon()
      held.release()
      await run('select 1')
      expect(await tenantsOf(n)).toEqual([])
    })

    test('interrupts an exclusive query, and not the next one', async () => {
      const { pool, start, run } = setUp()
      const slow = await start('select pg_sleep(31)')
      const failure = errorOf(send(slow, pool, null, true))
      await untilRunning(cluster.primary, 'pg_sleep(31)')
      void slow.query.interrupt()
      expect((await failure).code).toBe('57014')
      expect(await run('select pg_sleep(0.05)')).toHaveLength(1)
    })

    test('reports a broken connection as a loss, of a query that was sent', async () => {
      const relay = await relayTo(cluster.primary)
      const { pool, start } = setUp({ url: relay.url })
      const slow = await start('select pg_sleep(1.1)')
      const failure = errorOf(send(slow, pool))
      await untilRunning(cluster.primary, 'pg_sleep(1.1)')
      relay.dropAll()
      expect(isConnectionLoss(await failure)).toBe(true)
      expect(slow.query.sent).toBe(true)
    })

    test("takes a proxy's refusal of a login for a lost connection, whatever its severity", async () => {
      const { url } = await refusingProxy({ S: 'ERROR', C: 'XX000', M: 'The compute is not reachable' })
      const uses = [
        ({ run }) => run('select 1'),
        ({ tenant }) => tenant(asTenant('a')),
        ({ pool }) => pool.run('select 1'),
        ({ pool }) =>
          pool.begin(
            '',
            async () => {},
            () => {},
          ),
        ({ pool }) => pool.reserve(() => {}),
        ({ endpoint }) => endpoint.openControlConnection().run('select 1'),
      ]
      for (const use of uses) {
        const error = await errorOf(use(setUp({ url })))
        expect([error.code, isConnectionLoss(error)]).toEqual(['XX000', true])
      }
      const raised = await errorOf(setUp().run(`do $$ begin raise sqlstate 'XX000'; end $$`))
      expect([raised.code, isConnectionLoss(raised)]).toEqual(['XX000', false])
    })

    test('keeps all its connections after a reservation for which none could be opened', async () => {
      const relay = await relayTo(cluster.primary)
      const { pool, run } = setUp({ url: relay.url, max: 2 })
      const first = await pool.reserve(() => {})
      relay.retarget(await refusingProxy({ S: 'FATAL', C: '28000', M: 'Not now' }))
      const refused = [pool.reserve(() => {}), pool.reserve(() => {})].map(errorOf)
      expect((await Promise.all(refused)).map(({ code }) => code)).toEqual(['28000', '28000'])
      first.release()
      await run('select 1')
      relay.retarget(cluster.primary)
      const held = [await pool.reserve(() => {}), await until(() => pool.reserve(() => {}))]
      expect(new Set((await Promise.all(held.map((each) => each.run('select pg_backend_pid()')))).flat(2)).size).toBe(2)
    })

    test('commits a transaction, and rolls back a savepoint or a body that fails', async () => {
      const { pool, run } = setUp()
      const [kept, undone, failed] = [unique(), unique(), unique()]
      const insert = (n: number, connection) => run('insert into notes (n) values ($1)', [n], null, connection)
      const insertAndFail = (n: number) => (connection) =>
        insert(n, connection).then(() => Promise.reject(new Error('no')))
      const body = async (connection) => {
        await insert(kept, connection)
        return (await errorOf(connection.savepoint(null, insertAndFail(undone)))).message
      }
      expect(await pool.begin('', body, () => {})).toBe('no')
      await errorOf(pool.begin('', insertAndFail(failed), () => {}))
      expect((await Promise.all([kept, undone, failed].map(tenantsOf))).map(({ length }) => length)).toEqual([1, 0, 0])
    })
  })

  describe("a pool's watcher", () => {
    const PID = 'select pg_backend_pid()::text as pid'
    const ignore = () => {}

    test('hears of each connection once, before its first query, transaction or reservation', async () => {
      const { pool, run, watcher } = setUp({ max: 6 })
      async function expectKnown(target) {
        const known = watcher.seen.map(({ row }) => row[0])
        const [{ pid }] = await run(`${PID}, pg_sleep(0.05)`, [], null, target)
        expect(target === pool ? watcher.seen.map(({ row }) => row[0]) : known).toContain(pid)
      }
      const reserved = () => pool.reserve(ignore).then((held) => expectKnown(held).finally(() => held.release()))
      const uses = [() => expectKnown(pool), reserved, () => pool.begin('', expectKnown, ignore)]
      for (let round = 0; round < 2; round++) await Promise.all([...uses, ...uses].map((use) => use()))
      expect(new Set(watcher.seen.map(({ processId }) => processId)).size).toBe(watcher.seen.length)
      expect(watcher.seen).toEqual(watcher.seen.map(({ processId }) => ({ row: [`${processId}`, null], processId })))
    })

    test('hears of the connection that takes the place of another', async () => {
      const relay = await relayTo(cluster.primary)
      const { run, watcher } = setUp({ url: relay.url })
      const [{ pid }] = await run(PID)
      await cluster.primary.admin`select pg_terminate_backend(${pid}, 5000)`
      // The connection has to close while it is idle. After one that breaks under a query, postgres.js 3's pool is replaced.
      await until(() => relay.connections() === 0)
      const [next] = await until(() => run(PID))
      expect(watcher.seen.map(({ row }) => row[0])).toEqual([pid, next.pid])
    })

    test('can keep the query that opened a connection from being sent', async () => {
      const { pool, start, run, watcher } = setUp()
      const n = unique()
      const write = await start(`insert into notes (n) values (${n})`)
      const sent = []
      watcher.onConnection = () => void [sent.push(write.query.sent), write.query.abandon()]
      void send(write, pool)
      await run('select 1')
      expect([sent, await tenantsOf(n)]).toEqual([[false], []])
    })

    test.each(['query', 'prelude', 'own', 'reserve', 'begin'])('that is refused fails no %s', async (kind) => {
      const { pool, run, tenant, watcher, notices } = setUp({ watcher: watching('select pg_switch_wal()') })
      const uses = {
        query: () => run('select $1::int', [1]),
        prelude: () => tenant(asTenant('a')),
        own: () => pool.run('select 1'),
        reserve: () => pool.reserve(ignore).then((held) => held.run('select 1')),
        begin: () => pool.begin('', (connection) => connection.run('select 1'), ignore),
      }
      expect(await uses[kind]()).toHaveLength(1)
      expect([watcher.seen.map(({ row }) => row), notices]).toEqual([[null], []])
    })

    test("leaves a new connection's transaction its mode, and no snapshot", async () => {
      const body = async (connection) => {
        await connection.run('set transaction isolation level serializable')
        return connection.run('show transaction_read_only')
      }
      expect(await setUp().pool.begin('read only', body, ignore)).toEqual([['on']])
    })
  })

  describe('a control connection', () => {
    test('answers from one session, and never reconnects', async () => {
      const relay = await relayTo(cluster.primary)
      let losses = 0
      const control = open(relay.url, { max: 1 }).endpoint.openControlConnection(() => losses++)
      onTestFinished(() => control.close())
      expect(await control.runOften('select pg_backend_pid()')).toEqual(await control.run('select pg_backend_pid()'))
      relay.dropAll()
      await until(() => control.closed)
      expect(isConnectionLoss(await errorOf(control.run('select 1')))).toBe(true)
      expect([losses, relay.accepted()]).toEqual([1, 1])
    })

    test('rejects what is pending with the error that it is closed with', async () => {
      const control = open(cluster.primary.url, { max: 1 }).endpoint.openControlConnection()
      const failure = errorOf(control.run('select 1'))
      control.close(new Error('late'))
      expect((await failure).message).toBe('late')
    })
  })

  describe('a prelude', () => {
    test.each([true, false])('holds for its query alone (onlyReads: %s)', async (onlyReads) => {
      const { tenant, notices } = setUp()
      const tenants = await Promise.all(
        ['a', '', 'b', 'c', ''].map((name) => tenant(name ? asTenant(name, { onlyReads }) : null)),
      )
      expect(tenants).toEqual(['a', '', 'b', 'c', ''])
      expect(notices).toEqual([])
    })

    test('keeps the order of one connection', async () => {
      const { run } = setUp()
      const n = unique()
      const count = 'select count(*)::int as rows from notes where n = $1'
      const [[before], , [after]] = await Promise.all([
        run(count, [n], asTenant('a')),
        run('insert into notes (n) values ($1)', [n], asTenant('a', { onlyReads: false })),
        run(count, [n]),
      ])
      expect([before.rows, after.rows, await tenantsOf(n)]).toEqual([0, 1, ['a']])
    })

    test.each([
      ['select 1 / 0', '22012'],
      ['not sql', '42601'],
    ])('that fails (%s) keeps its query from running', async (statement, code) => {
      const { run, tenant, notices } = setUp()
      const n = unique()
      const failing = asTenant('a', { statements: [statement], onlyReads: false })
      expect((await errorOf(run(`insert into notes (n) values (${n})`, [], failing))).code).toBe(code)
      expect((await errorOf(tenant(asTenant('a', { statements: ['select 1 / 0'] })))).code).toBe('22012')
      expect([await tenant(), await tenantsOf(n), notices]).toEqual(['', [], []])
    })

    test('leaves nothing behind after an error of the query or of the commit', async () => {
      const { run, tenant, notices } = setUp()
      const n = unique()
      expect((await errorOf(run('select 1 / $1::int', [0], asTenant('a')))).code).toBe('22012')
      const twice = run('insert into notes (n) values ($1), ($1)', [n], asTenant('a', { onlyReads: false }))
      expect((await errorOf(twice)).code).toBe('23505')
      expect([await tenant(), await tenantsOf(n), notices]).toEqual(['', [], []])
    })

    test('declines a connection, and the query can be sent again', async () => {
      const { pool, start } = setUp()
      const seen = []
      const started = await start(TENANT)
      const accepts = (rows) => seen.push(rows) > 1
      expect(await send(started, pool, asTenant('a', { accepts }))).toBe('declined')
      expect((await send(started, pool, asTenant('b', { accepts })))[0].tenant).toBe('b')
      expect(seen).toEqual([[['a']], [['b']]])
    })

    test('that judges comes before the snapshot, and another keeps the isolation level', async () => {
      const { run } = setUp()
      await run(`set default_transaction_isolation = 'repeatable read'`)
      const level = async (fields) =>
        (await run('show transaction_isolation', [], asTenant('a', fields)))[0].transaction_isolation
      expect([await level({ accepts: () => true }), await level({})]).toEqual(['read committed', 'repeatable read'])
    })

    test('runs on a reserved connection, before its release', async () => {
      const { pool, start, tenant } = setUp()
      const held = await pool.reserve(() => {})
      const started = await Promise.all([start(TENANT), start(TENANT), start(TENANT)])
      const preludes = [asTenant('a', { onlyReads: false }), null, asTenant('b')]
      const results = started.map((each, index) => send(each, held, preludes[index]))
      expect((await Promise.all(results)).map(([row]) => row.tenant)).toEqual(['a', '', 'b'])
      held.release()
      expect(await tenant()).toBe('')
    })

    test('joins a transaction that is open', async () => {
      const { pool, run, tenant } = setUp()
      const [n, joined] = [unique(), asTenant('a', { opensTransaction: false, onlyReads: false })]
      const failing = async (connection) => {
        expect(await tenant(joined, connection)).toBe('a')
        await run(`insert into notes (n) values (${n})`, [], { ...joined, statements: ['select 1 / 0'] }, connection)
      }
      expect((await errorOf(pool.begin('', failing, () => {}))).code).toBe('22012')
      expect([await tenant(), await tenantsOf(n)]).toEqual(['', []])
    })

    test('is left by an interrupted query', async () => {
      const { pool, start, tenant } = setUp()
      const slow = await start('select pg_sleep(32)')
      const failure = errorOf(send(slow, pool, asTenant('a'), true))
      await untilRunning(cluster.primary, 'pg_sleep(32)')
      void slow.query.interrupt()
      expect((await failure).code).toBe('57014')
      await untilNotRunning(cluster.primary, 'pg_sleep(32)')
      expect(await tenant()).toBe('')
    })

    test('is left by a query that is abandoned while it waits for it', async () => {
      const { pool, start, tenant } = setUp()
      const n = unique()
      const write = await start(`insert into notes (n) values (${n})`)
      const statements = [...asTenant('a').statements, 'select pg_sleep(0.33)']
      void send(write, pool, asTenant('a', { statements, onlyReads: false }))
      await untilRunning(cluster.primary, 'pg_sleep(0.33)')
      expect(write.query.sent).toBe(false)
      write.query.abandon()
      expect([await tenant(), await tenantsOf(n)]).toEqual(['', []])
    })

    test.each([true, false])('reports a connection that breaks under it (onlyReads: %s)', async (onlyReads) => {
      const relay = await relayTo(cluster.primary)
      const { run } = setUp({ url: relay.url })
      await run('select 1')
      relay.cutAnswerTo('cut here')
      expect(isConnectionLoss(await errorOf(run(`select 'cut here'`, [], asTenant('a', { onlyReads }))))).toBe(true)
    })

    /** Callers of several tenants and of none, with errors and with cancel requests that hit whatever is running. */
    async function mixTenants(url: string, prepare: boolean) {
      const { run } = setUp({ url, max: 2, prepare })
      // PgBouncer drops a client if a cancel request hits the statement with which it prepares a server connection.
      await Promise.all([1, 2].map(() => run('select pg_sleep(0.2)')))
      const random = seededRandom(15)
      const written = new Map<number, string>()
      let isDone = false
      const cancelling = (async () => {
        while (!isDone)
          await cluster.primary
            .admin`select pg_cancel_backend(pid), pg_sleep(0.002) from pg_stat_activity where usename = 'app'`
      })()
      async function step(name: string) {
        const [choice, n] = [random(), unique()]
        const prelude = name ? asTenant(name, { onlyReads: choice < 0.7 }) : null
        if (choice >= 0.7) written.set(n, name)
        // Even the bare driver hangs behind PgBouncer when it pipelines unprepared statements that have parameters.
        const value = choice < 0.1 ? 0 : n
        const [marker, values] = name || prepare ? ['$1', [value]] : [value, []]
        const insert = `insert into notes (n) values (${marker}) returning coalesce(tenant, '') as tenant`
        const rows = await run(choice < 0.7 ? `${TENANT}, 1 / ${marker}::int` : insert, values, prelude).catch(
          (error) => {
            expect(['22012', '57014']).toContain(error.code)
          },
        )
        if (rows) expect(rows[0].tenant).toBe(name)
        return rows ? 1 : 0
      }
      const callers = ['a', 'b', 'c', '', 'd', ''].map(async (name) => {
        let answered = 0
        for (let turn = 0; turn < 120; turn++) answered += await step(name)
        return answered
      })
      const answered = await Promise.all(callers).finally(() => (isDone = true))
      await cancelling
      expect(Math.min(...answered)).toBeGreaterThan(0)
      const rows = await cluster.primary.admin`select n, coalesce(tenant, '') as tenant from notes`
      expect(rows.filter(({ n, tenant }) => written.has(n) && written.get(n) !== tenant)).toEqual([])
    }

    test('never mixes tenants', () => mixTenants(cluster.primary.url, true))

    test.runIf(hasPgBouncer)('never mixes tenants behind PgBouncer in transaction mode', async () => {
      const pooler = await startPgBouncer(cluster.primary, { default_pool_size: 2 })
      onTestFinished(pooler.close)
      await mixTenants(pooler.url, false)
    })

    test.runIf(hasPgBouncer)('that fails before its BEGIN leaves a connection through PgBouncer usable', async () => {
      const pooler = await startPgBouncer(cluster.primary)
      onTestFinished(pooler.close)
      const { run } = setUp({ url: pooler.url, prepare: false })
      await run('select 1')
      // A syntax error keeps the BEGIN from running, as does a cancel request that hits it.
      const refused = asTenant('a', { statements: ['not a statement'] })
      // The lock keeps any answer about the query apart from the answer to the prelude.
      const { failure } = await cluster.primary.admin.begin(async (sql) => {
        await sql`lock table notes`
        const failure = errorOf(run('select n from notes where n = $1', [0], refused))
        await sql`select pg_sleep(0.3)`
        return { failure }
      })
      expect((await failure).code).toBe('42601')
      expect((await run(TENANT))[0].tenant).toBe('')
    })
  })

  return cluster
}
