import { PassThrough, Writable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { describe, expect, test } from 'vitest'
import {
  blockFor,
  closing,
  connect,
  errorOf,
  everyNodeUp,
  expectNoOpenTransaction,
  ITEMS,
  isOnReplica,
  nodeStatus,
  ownCluster,
  portOf,
  postgres,
  recordEvents,
  relayTo,
  sharedCluster,
  startLoad,
  until,
  untilNothingInFlight,
  untilNotRunning,
  untilRunning,
} from '../support/index.js'
import { seededRandom } from '../support/random.js'

const cluster = sharedCluster({
  schema: `${ITEMS}
    create function flaky() returns int language plpgsql stable as $$ begin
      if current_setting('work_mem') = '123kB' then raise io_error; end if;
      return inet_server_port();
    end $$`,
})

const codesOf = async (attempts) =>
  (await Promise.allSettled(attempts)).map(({ reason }) => reason?.code ?? 'ok').sort()
const oneReplica = (options = {}) =>
  connect(cluster, { replicas: [{ url: cluster.replicas[0].url, name: 'replica1' }], ...options })

describe('a time budget', () => {
  test('cancels the query on the server, sends no later one, and can only be shortened', async () => {
    const sql = oneReplica()
    await portOf(sql)
    await sql.with({ timeout: 0.3 }, async () => {
      const error = await errorOf(sql.with({ timeout: 100 }, () => sql`select pg_sleep(${30}) as budgeted`))
      expect([error.name, error.code]).toEqual(['ResolverError', 'DEADLINE_EXCEEDED'])
      expect((await errorOf(sql`insert into items (name) values ('late')`)).code).toBe('DEADLINE_EXCEEDED')
    })
    await untilNotRunning(cluster.replicas[0], 'as budgeted')
    expect(await sql`select from items where name = 'late'`).toHaveLength(0)
  })

  test('leaves no rows of a cancelled read to the next caller', async () => {
    const sql = oneReplica({ max: 1 })
    const stalling = 'select g, case when g = 4 then pg_sleep(30) end as stalling from generate_series(1, 5) g'
    const nextReads = [
      async () => [...(await sql`select 1 as n`)],
      async () => [...(await sql`select 1 as n; select 2`.simple())[0]],
      async () => {
        for await (const rows of sql`select 1 as n`.cursor(5)) return [...rows]
      },
    ]
    for (const read of nextReads) {
      const controller = new AbortController()
      const stopped = errorOf(sql.with({ signal: controller.signal }, () => sql.replica.unsafe(stalling)))
      await untilRunning(cluster.replicas[0], 'as stalling')
      controller.abort()
      await stopped
      expect(await read()).toEqual([{ n: 1 }])
    }
  })

  test.each(['from', 'to'])('stops a COPY %s a stalled stream, and frees its connection', async (direction) => {
    const sql = oneReplica({ max: 1 })
    const endless = 'copy (select generate_series(1, 1000000000)) to stdout'
    const copy = async () =>
      direction === 'to'
        ? pipeline(await sql.unsafe(endless).readable(), new Writable({ write() {} }))
        : pipeline(new PassThrough(), await sql`copy items (name) from stdin`.writable())
    for (const run of [copy, () => sql.transaction(copy)]) {
      expect((await errorOf(sql.with({ timeout: 0.3 }, run))).code).toBe('DEADLINE_EXCEEDED')
      // The driver refuses queries until the server has stopped the COPY.
      await until(() => sql.primary`select`)
      await expectNoOpenTransaction(sql)
    }
  })

  // The server holds back the message that opens the stream until it has rows, or an error, to send with it.
  test('stops a COPY whose stream arrives after the caller has gone', async () => {
    const sql = oneReplica({ max: 1 })
    const copy = () => sql.unsafe('copy (select pg_sleep(30) as unopened) to stdout').readable()
    for (const run of [copy, () => sql.transaction(copy)]) {
      const controller = new AbortController()
      const stopped = errorOf(sql.with({ signal: controller.signal, target: 'primary' }, run))
      await untilRunning(cluster.primary, 'as unopened')
      controller.abort('gone')
      expect(await stopped).toBe('gone')
      await untilNothingInFlight(sql)
      await expectNoOpenTransaction(sql)
    }
  })

  test('gives up a COPY FROM that the server opens just as the caller goes', async () => {
    const sql = oneReplica({ max: 1 })
    const copy = (controller) => {
      const opening = sql`copy items (name) from stdin`.writable()
      setImmediate(() => {
        blockFor(100)
        controller.abort('gone')
      })
      return opening.then((stream) => pipeline(new PassThrough(), stream))
    }
    await sql.primary`select 1`
    for (const run of [copy, (controller) => sql.transaction(() => copy(controller))]) {
      const controller = new AbortController()
      await errorOf(sql.with({ signal: controller.signal }, () => run(controller)))
      await untilNothingInFlight(sql)
      await expectNoOpenTransaction(sql)
    }
  })

  test("rejects with a signal's reason", async () => {
    const sql = closing(postgres(cluster.primary.url))
    const controller = new AbortController()
    const stopped = errorOf(sql.with({ signal: controller.signal }, () => sql`select pg_sleep(30) as signalled`))
    await untilRunning(cluster.primary, 'as signalled')
    controller.abort('enough')
    expect(await stopped).toBe('enough')
    await untilNotRunning(cluster.primary, 'as signalled')
  })

  test.each([
    ['a running statement', (tx) => tx`select pg_sleep(30)`],
    ['a function that hangs', () => new Promise(() => {})],
  ])('rolls a transaction back from %s, and frees its connection', async (_, hang) => {
    const sql = oneReplica({ max: 1 })
    await everyNodeUp(sql)
    for (const member of ['begin', 'transaction']) {
      const run = () => sql[member]((tx) => tx`insert into items (name) values ('undone')`.then(() => hang(tx)))
      expect((await errorOf(sql.with({ timeout: 0.2 }, run))).code).toBe('DEADLINE_EXCEEDED')
    }
    expect(await sql.primary`select from items where name = 'undone'`).toHaveLength(0)
  })

  test('covers waiting for a connection, and what ran out there never runs', async () => {
    const sql = closing(postgres(cluster.primary.url, { max: 1 }))
    const reserved = await sql.reserve()
    const insert = (client) => client`insert into items (name) values ('queued')`
    const waiting = sql.with({ timeout: 0.05 }, () => [insert(sql), sql.begin(insert), sql.reserve()])
    expect(await codesOf(waiting)).toEqual(Array(3).fill('DEADLINE_EXCEEDED'))
    reserved.release()
    expect(await sql`select from items where name = 'queued'`).toHaveLength(0)
  })

  test('lets go of a query that finishes before its cancel request lands', async () => {
    const sql = oneReplica({ max: 1 })
    const controller = new AbortController()
    const stopped = errorOf(sql.with({ signal: controller.signal }, () => sql.primary`select pg_sleep(0.3) as close`))
    await untilRunning(cluster.primary, 'as close')
    blockFor(400)
    controller.abort('gone')
    expect(await stopped).toBe('gone')
    await untilNothingInFlight(sql)
    await sql.end()
  })

  test('closes a cursor whose loop it ends', async () => {
    const sql = closing(postgres(cluster.primary.url, { max: 1 }))
    const controller = new AbortController()
    const consume = async () => {
      for await (const _ of sql`select generate_series(1, 5)`.cursor()) await Promise.resolve(controller.abort('gone'))
    }
    expect(await errorOf(sql.with({ signal: controller.signal }, consume))).toBe('gone')
    expect(await sql`select 1`).toHaveLength(1)
  })

  test('sends no COMMIT once it is spent, and covers a savepoint and the wait for a turn', async () => {
    const sql = oneReplica()
    const insert = () => sql`insert into items (name) values ('too late')`
    const overrun = () => sql.with({ timeout: 0.2 }, () => sql.transaction(() => insert().then(() => blockFor(250))))
    await everyNodeUp(sql)
    expect(await codesOf([overrun()])).toEqual(['DEADLINE_EXCEEDED'])
    await sql.transaction(async () => {
      expect(await codesOf([overrun()])).toEqual(['DEADLINE_EXCEEDED'])
      let endTurn: () => void
      const sibling = sql.transaction(() => new Promise((resolve) => (endTurn = resolve)))
      await until(() => endTurn)
      const waiting = sql.with({ timeout: 0.02 }, () => [insert(), sql.transaction(insert)])
      expect(await codesOf(waiting)).toEqual(Array(2).fill('DEADLINE_EXCEEDED'))
      endTurn()
      await sibling
    })
    expect(await sql.primary`select from items where name = 'too late'`).toHaveLength(0)
  })

  test('keeps a query that waits behind another on a reserved connection from running late', async () => {
    const sql = oneReplica()
    const handle = await sql.reserve()
    const slow = handle`select pg_sleep(0.3)`.execute()
    await errorOf(
      sql.with({ timeout: 0.05 }, () => handle`insert into items (name) select 'behind' from pg_sleep(0.5)`),
    )
    await slow
    expect(await handle`select from items where name = 'behind'`).toHaveLength(0)
  })

  test('passes on the error of a query that cannot be built', async () => {
    const sql = oneReplica({ max: 1 })
    await portOf(sql.primary)
    const broken = () => sql`insert into items ${sql({ name: undefined })}`
    expect((await errorOf(sql.with({ timeout: 5 }, broken))).code).toBe('UNDEFINED_VALUE')
    expect(await portOf(sql.primary)).toBe(cluster.primary.port)
  })

  test.each([1, 3])(
    'that runs out at random moments fails nothing else and leaks nothing, with max: %i',
    async (max) => {
      const sql = oneReplica({ max })
      const random = seededRandom(max)
      const nap = (client = sql) => client`select pg_sleep(${random() * 0.006})`
      const write = () => sql`insert into items (name) select 'raced' from pg_sleep(${random() * 0.006})`
      const unlessLate = (error) => expect(error.code).toBe('DEADLINE_EXCEEDED')
      const operations = [
        nap,
        write,
        () => nap().forEach(() => {}),
        () => sql`select pg_sleep(0.001) from generate_series(1, 3)`.cursor(async () => {}),
        () => sql.transaction(() => write().then(() => sql.transaction(() => nap()))),
        () => sql.begin((tx) => [nap(tx), nap(tx)]),
        () => sql.reserve().then((reserved) => nap(reserved).finally(reserved.release)),
        () =>
          sql.transaction(() =>
            sql
              .with({ timeout: random() * 0.008 }, () => sql.transaction(() => nap()))
              .catch(unlessLate)
              .then(write),
          ),
      ]
      const load = startLoad(async () => {
        const operation = operations[Math.floor(random() * operations.length)]
        await (random() < 0.5
          ? operation()
          : sql.with({ timeout: random() * 0.03 }, () => operation()).catch(unlessLate))
      }, 4)
      await load.progress(400)
      await load.stop()
      expect(load.errors).toEqual([])
      await sql.end()
    },
  )

  test('holds on a silent node', async () => {
    const relay = await relayTo(cluster.replicas[0])
    const sql = connect(cluster, { replicas: [relay.url], health: { timeout: 100 } })
    await portOf(sql)
    relay.silence()
    expect((await errorOf(sql.with({ timeout: 0.1 }, () => portOf(sql)))).code).toBe('DEADLINE_EXCEEDED')
  })

  test("never cancels another caller's query, though they share two connections", async () => {
    const sql = oneReplica({ max: 2 })
    const others = startLoad(() => sql`select pg_sleep(0.002)`, 4)
    let [tries, expired] = [0, 0]
    const racing = startLoad(async () => {
      const [code] = await codesOf([
        sql.with({ timeout: 0.002 + (tries++ % 12) / 1000 }, () => sql`select pg_sleep(${0.003})`),
      ])
      expect(['ok', 'DEADLINE_EXCEEDED']).toContain(code)
      if (code !== 'ok') expired++
    }, 2)
    await until(() => expired > 150, 30)
    await Promise.all([others.stop(), racing.stop()])
    expect([...others.errors, ...racing.errors]).toEqual([])
  })
})

describe('max_in_flight', () => {
  const slowReads = (sql, count) =>
    Array.from({ length: count }, () => sql`select pg_sleep(0.3), inet_server_port() as port`.execute())

  test('fills every replica, then refuses at once and spares the primary', async () => {
    const sql = connect(cluster, { max_in_flight: 2 })
    await everyNodeUp(sql)
    const outcomes = await Promise.allSettled(slowReads(sql, 6))
    const [first, second] = cluster.replicas.map(({ port }) => port)
    expect(outcomes.map(({ value, reason }) => value?.[0].port ?? reason.code).sort()).toEqual(
      [first, first, second, second, 'OVERLOADED', 'OVERLOADED'].sort(),
    )
    expect(await isOnReplica(sql)).toBe(true)
  })

  test('keeps low-priority work to its share', async () => {
    const sql = oneReplica({ max_in_flight: 4 })
    const reports = sql.with({ priority: 'low' }, () => slowReads(sql, 4))
    expect(await Promise.all([codesOf(reports), codesOf(slowReads(sql, 2))])).toEqual([
      ['OVERLOADED', 'OVERLOADED', 'ok', 'ok'],
      ['ok', 'ok'],
    ])
  })

  test('when unset, has low-priority work queue for half of the connections', async () => {
    const sql = oneReplica({ max: 4 })
    const reports = sql.with({ priority: 'low' }, () => slowReads(sql, 6))
    await untilRunning(cluster.replicas[0], 'pg_sleep(0.3)', 2)
    expect([nodeStatus(sql, 'replica1').inFlight, await isOnReplica(sql)]).toEqual([2, true])
    expect(await codesOf(reports)).toEqual(Array(6).fill('ok'))
  })

  test('when unset, runs a low-priority read once although it waits for its share and then for its write', async () => {
    const sql = oneReplica({ max: 2, max_wait: 10 })
    const [first] = sql.with({ priority: 'low' }, () => slowReads(sql, 1))
    await untilRunning(cluster.replicas[0], 'pg_sleep(0.3)')
    await cluster.replicas[0].pauseReplay()
    await sql`insert into items default values`
    const second = sql.with({ priority: 'low' }, () => isOnReplica(sql))
    await first
    await cluster.replicas[0].resumeReplay()
    expect(await second).toBe(true)
    await untilNothingInFlight(sql)
  })

  test('has a low-priority read wait past max_wait for a write, since it cannot use the primary', async () => {
    const own = await ownCluster({ replicas: 1 })
    await own.replicas[0].delayReplay(200)
    const sql = connect(own)
    const read = () => sql.with({ priority: 'low' }, () => sql`select pg_is_in_recovery() as standby from items`)
    await read()
    await sql`insert into items default values`
    expect(await read()).toEqual([{ standby: true }])
  })

  test.each(['low', 'normal'])('gives %s writes that were long queued the whole failover_timeout', async (priority) => {
    const own = await ownCluster({ replicas: 1 })
    const relay = await relayTo(own.primary)
    const sql = connect(own, { primary: relay.url, max: 2, max_pipeline: 1, failover_timeout: 1 })
    const insert = (seconds) => sql`insert into items (name) select 'queued' from pg_sleep(${seconds})`.execute()
    const writes = sql.with({ priority }, () => Promise.allSettled([30, 30, 30, 30, 0, 0].map(insert)))
    await until(
      async () =>
        (
          await own.primary.admin`
      select from pg_stat_activity where wait_event = 'PgSleep' and now() - query_start > '1.1 s'`
        ).length > 0,
    )
    relay.dropAll()
    await until(async () => {
      await own.primary.admin`select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'`
      return Promise.race([writes, false])
    })
    expect((await writes).slice(-2).map(({ reason }) => reason?.code ?? 'ok')).toEqual(['ok', 'ok'])
  })

  test('with every replica lost, leaves room for writes, and gives low-priority reads nothing', async () => {
    const own = await ownCluster({ replicas: 1 })
    await own.replicas[0].kill()
    const sql = connect(own, { max_in_flight: 4 })
    const reads = codesOf(slowReads(sql, 5))
    await untilRunning(own.primary, 'pg_sleep', 3)
    await sql`insert into items default values`
    expect(await reads).toEqual(['OVERLOADED', 'OVERLOADED', 'ok', 'ok', 'ok'])
    expect((await errorOf(sql.with({ priority: 'low' }, () => portOf(sql)))).code).toBe('NO_REPLICA')
  })
})

test('a replica that answers probes and fails queries is taken out, then tried again', async () => {
  const [sick, healthy] = cluster.replicas
  await sick.set({ work_mem: '123kB' })
  const sql = connect(cluster)
  await everyNodeUp(sql)
  const events = recordEvents(sql, 'breaker', 'query')
  const read = async () => (await sql`select flaky() as port`)[0].port
  for (let count = 0; count < 40; count++) expect(await read()).toBe(healthy.port)
  expect(events.filter(({ attempts }) => attempts > 1).length).toBeLessThan(8)
  expect(nodeStatus(sql, 'replica1')).toMatchObject({ alive: true, error: 'it keeps failing queries' })

  await sick.set({ work_mem: '4MB' })
  await until(async () => (await read()) === sick.port && sql.cluster.status().healthy)
  expect(events.filter(({ event }) => event === 'breaker').map(({ open }) => open)).toEqual([true, false])
})

test('a huge or deeply nested statement gets the answer of a plain client', async () => {
  const sql = connect(cluster)
  expect((await sql.unsafe(`select length('${'x'.repeat(4_000_000)}') as n`))[0].n).toBe(4_000_000)
  expect((await errorOf(sql.unsafe(`select ${'('.repeat(30_000)}1${')'.repeat(30_000)}`))).code).toMatch(/42601|54001/)
  expect((await errorOf(sql.unsafe(`select ${'1+'.repeat(40_000)}1`))).code).toBe('54001')
  expect(await sql.route('select 1 + 1')).toMatchObject({ target: 'replica' })
})
