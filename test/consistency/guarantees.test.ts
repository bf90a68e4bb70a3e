import { afterEach, beforeEach, describe, expect, test } from 'vitest'
import { decodeToken, encodeToken } from '../../src/consistency/token.js'
import {
  connect,
  errorOf,
  everyNodeUp,
  ITEMS,
  isOnReplica,
  nodeStatus,
  ownCluster,
  recordEvents,
  recordingLogger,
  sharedCluster,
  startLoad,
  until,
} from '../support/index.js'

const cluster = sharedCluster({ schema: ITEMS, settings: { log_statement: 'all' } })

const insert = async (sql) => (await sql`insert into items default values returning id`)[0].id
const find = async (sql, id) =>
  (await sql`select count(*) = 1 as found, pg_is_in_recovery() as standby from items where id = ${id}`)[0]
const pauseAll = () => Promise.all(cluster.replicas.map((replica) => replica.pauseReplay()))

const FRESH_ON_PRIMARY = { found: true, standby: false }
const FRESH_ON_REPLICA = { found: true, standby: true }
const STALE = { found: false, standby: true }

// To a new client, a trailing replica is as far behind as its last commit is old.
beforeEach(async () => {
  await insert(cluster.primary.admin)
  await cluster.caughtUp()
})

afterEach(() => Promise.all(cluster.replicas.map((replica) => replica.resumeReplay())))

describe('waiting', () => {
  test('ends on the replica that catches up in time', async () => {
    const sql = connect(cluster, { max_wait: 30 })
    await pauseAll()
    const reading = find(sql, await insert(sql))
    await Promise.all(cluster.replicas.map((replica) => replica.resumeReplay()))
    expect(await reading).toEqual(FRESH_ON_REPLICA)
  })

  test('is skipped for replicas known to be behind', async () => {
    const sql = connect(cluster, { max_wait: 0.5 })
    await pauseAll()
    const id = await insert(sql)
    await find(sql, id)
    const events = recordEvents(sql, 'query')
    for (let read = 0; read < 10; read++) expect(await find(sql, id)).toEqual(FRESH_ON_PRIMARY)
    expect(events.filter(({ wait }) => wait >= 0.5)).toEqual([])
    expect(sql.cluster.status().primaryReads).toEqual({ 'not-fresh': 11 })
  })

  test('shares its samples, and costs nothing with no write pending', async () => {
    const sql = connect(cluster, { max_wait: 10, health: { interval: 60 } })
    await find(sql, 0)
    await sql.cluster.ping()
    const logs = cluster.servers.map((server) => server.watchLog())
    const asked = () =>
      logs
        .map((log) => log())
        .join('')
        .match(/_lsn\(\)$/gm)?.length ?? 0
    await Promise.all(Array.from({ length: 50 }, () => find(sql, 0)))
    expect(asked()).toBe(0)
    const id = await insert(sql)
    await Promise.all(Array.from({ length: 50 }, () => find(sql, id)))
    expect(logs[0]().match(/flush_lsn\(\)$/gm).length).toBeLessThanOrEqual(3)
  })
})

test('steady writes that nobody reads are sampled about once a second', async () => {
  const sql = connect(cluster, { health: { interval: 60 } })
  await find(sql, 0)
  const [log, start] = [cluster.primary.watchLog(), performance.now()]
  for (let write = 0; write < 25; write++) await sql`insert into items (name) select pg_sleep(0.03)::text`
  const allowed = 10 + 1 + (performance.now() - start) / 1000
  expect(log().match(/flush_lsn\(\)$/gm).length).toBeLessThanOrEqual(allowed)
})

describe('inside an open transaction', () => {
  /** Another process commits a row that the paused replicas lack. */
  async function clientAndMissingRow() {
    const sql = connect(cluster, { max_wait: 0, max_lag: 600 })
    await insert(sql)
    await until(async () => (await find(sql, 0)).standby)
    for (const replica of cluster.replicas) await replica.catchUpWith(cluster.primary)
    await sql.cluster.ping()
    await pauseAll()
    return [sql, await insert(cluster.primary.admin)]
  }

  test.each(['select pg_advisory_xact_lock(1)', 'select from items for update skip locked'])(
    '%s counts at once for reads outside it',
    async (lock) => {
      const [sql, id] = await clientAndMissingRow()
      await sql.begin(async (tx) => {
        await tx.unsafe(lock)
        expect(await find(sql, id)).toEqual(FRESH_ON_PRIMARY)
      })
    },
  )

  test('a plain write costs other reads nothing, and its own session does not go back in time', async () => {
    const [sql, id] = await clientAndMissingRow()
    await sql.begin(async (tx) => {
      await insert(tx)
      expect(await find(sql, id)).toEqual(STALE)
    })
    await sql.session(() =>
      sql.begin(async (tx) => {
        await tx`update items set name = 'seen' where id = ${id}`
        expect(await find(sql, id)).toEqual(FRESH_ON_PRIMARY)
      }),
    )
  })
})

describe('reads are back on replicas within 2 s', () => {
  test("beside another client's open write transaction", async () => {
    const sql = connect(cluster)
    await cluster.primary.admin.begin(async (tx) => {
      await sql.begin(async (own) => {
        await own`set local synchronous_commit = off`
        await insert(own)
      })
      await until(() => isOnReplica(sql), 2)
      await insert(tx)
      // It writes nothing, and so flushes nothing.
      await sql`delete from items where false`
      await until(() => isOnReplica(sql), 2)
    })
  })

  test('when the LSN falls on a boundary', async () => {
    const sql = connect(cluster, { max_wait: 2 })
    await find(sql, 0)
    let log: () => string
    // The server may write a record of its own just after the switch.
    await until(async () => {
      await cluster.primary.admin`select pg_switch_wal()`
      log = cluster.primary.watchLog()
      const [{ offset }] = await sql`select (pg_current_wal_insert_lsn() - '0/0') % 8192 as offset`
      return offset === '40'
    })
    expect(await isOnReplica(sql)).toBe(true)
    expect(log()).not.toContain('select pg_catalog.txid_current()')
  })
})

describe('a session', () => {
  test('waits for its own writes only, and the client outside for all', async () => {
    const sql = connect(cluster)
    await pauseAll()
    const id = await sql.session(async () => {
      const id = await sql.session(() => insert(sql))
      expect(await find(sql, id)).toEqual(FRESH_ON_PRIMARY)
      return id
    })
    expect(await sql.session(() => find(sql, id))).toEqual(STALE)
    expect(await find(sql, id)).toEqual(FRESH_ON_PRIMARY)
  })

  test('never goes back in time', async () => {
    const own = await ownCluster()
    const [ahead, behind] = own.replicas
    const sql = connect(own)
    await everyNodeUp(sql)
    await behind.pauseReplay()
    const id = await insert(own.primary.admin)
    await ahead.catchUpWith(own.primary)
    await sql.session(async () => {
      await find(sql.primary, id)
      for (let read = 0; read < 4; read++) expect((await find(sql, id)).found).toBe(true)
    })
    await sql.session(async () => {
      for await (const _ of sql.primary`select generate_series(1, 4)`.cursor())
        expect((await find(sql, id)).found).toBe(true)
    })
    const survivesTheLossOfItsReplica = async () => {
      if (!(await find(sql, id)).found) return false
      for (let read = 0; read < 4; read++) expect(await find(sql, id)).toEqual(FRESH_ON_REPLICA)
      await ahead.kill()
      expect(await find(sql, id)).toEqual(FRESH_ON_PRIMARY)
      return true
    }
    expect((await sql.session(survivesTheLossOfItsReplica)) || (await sql.session(survivesTheLossOfItsReplica))).toBe(
      true,
    )
  })
})

describe('a token', () => {
  test('carries the guarantee to another client', async () => {
    const [writer, reader] = [connect(cluster), connect(cluster)]
    await find(reader, 0)
    await pauseAll()
    const [id, after] = await writer.session(async () => [await insert(writer), await writer.token()])
    expect(after).toMatch(/^v1[\w-]{36}$/)
    expect(await reader.session({ after }, () => find(reader, id))).toEqual(FRESH_ON_PRIMARY)
    expect(await reader.session({ after }, () => reader.token())).toBe(after)
    for (const absent of [undefined, null, '', await reader.token()]) {
      expect(await reader.session({ after: absent }, () => find(reader, id))).toEqual(STALE)
    }
    await cluster.replicas[0].resumeReplay()
    await until(async () => (await reader.session({ after }, () => find(reader, id))).standby)
    expect((await reader.session({ after }, () => find(reader, id))).found).toBe(true)
  })

  test.each([
    ['the future', { position: 2 ** 50 }],
    ['a later timeline', { timeline: 9 }],
    ['another cluster', { lineage: '42' }],
  ])('from %s sends only its own scope to the primary, without waiting', async (_, change) => {
    const sql = connect(cluster, { max_wait: 100 })
    await insert(sql)
    const after = encodeToken({ ...decodeToken(await sql.token()), ...change })
    expect(await sql.session({ after }, () => isOnReplica(sql))).toBe(false)
    expect(await isOnReplica(sql)).toBe(true)
  })

  test('that is malformed is refused before the function runs', async () => {
    const sql = connect(cluster)
    const error = await errorOf(sql.session({ after: 'v1; drop table items' }, async () => expect.unreachable()))
    expect([error.code, error.message.includes('drop')]).toEqual(['INVALID_TOKEN', false])
    expect(() => sql.session({ after: 7 }, () => expect.unreachable())).toThrow('INVALID_TOKEN')
  })

  test('and the guarantee itself hold across a promotion', async () => {
    const own = await ownCluster()
    const [old, heir, follower] = own.servers
    const sql = connect(own)
    await follower.pauseReplay()
    const id = await insert(sql)
    const after = await sql.token()
    await old.stop()
    await heir.promote()
    await follower.follow(heir)
    const next = await insert(sql)
    const reader = connect(own)
    const look = async () => [await find(sql, next), await reader.session({ after }, () => find(reader, id))]
    expect(await look()).toEqual([FRESH_ON_PRIMARY, FRESH_ON_PRIMARY])
    await follower.resumeReplay()
    await until(async () => (await look()).every(({ standby }) => standby))
    expect((await look()).map(({ found }) => found)).toEqual([true, true])
  })
})

describe('sql.with', () => {
  test("'strong' sees anyone's commit and 'eventual' waits for none, per client or per scope", async () => {
    const [usual, strong, eventual] = [undefined, 'strong', 'eventual'].map((consistency) =>
      connect(cluster, { consistency }),
    )
    await find(usual, 0)
    await pauseAll()
    const id = await insert(eventual)
    // Outside a session, the clients of one process see each other's writes.
    const unaware = await usual.session(() => find(usual, id))
    expect([unaware, await find(strong, id), await find(eventual, id)]).toEqual([STALE, FRESH_ON_PRIMARY, STALE])
    expect(await usual.with({ consistency: 'strong' }, () => find(usual, id))).toEqual(FRESH_ON_PRIMARY)
    expect(await strong.with({ consistency: 'eventual' }, () => find(strong, id))).toEqual(STALE)
    await cluster.replicas[0].resumeReplay()
    await until(async () => (await find(strong, id)).standby)
  })

  test('fixes the target for one client, and a lazy query keeps the scope that it was made in', async () => {
    const [sql, other] = [connect(cluster), connect(cluster)]
    const standby = () => sql`select pg_is_in_recovery()`.values()
    const { inside } = sql.with({ target: 'primary' }, () => ({ inside: standby() }))
    const outside = standby()
    expect((await sql.with({ target: 'replica' }, async () => await inside))[0]).toEqual([false])
    expect((await sql.with({ target: 'primary' }, async () => await outside))[0]).toEqual([false])
    await until(() => sql.with({ target: 'primary' }, () => isOnReplica(other)))
    expect(() => sql.with({ targt: 'primary' }, () => {})).toThrow('no option targt')
  })
})

test('a balanced address is avoided until it has a write, also by the holder of its token', async () => {
  const options = { replicas: [{ url: cluster.replicas[0].url, balanced: true }], max_lag: 600 }
  const [sql, other] = [connect(cluster, options), connect(cluster, options)]
  for (const client of [sql, other]) await until(() => isOnReplica(client))
  await pauseAll()
  const id = await insert(sql)
  const after = await sql.token()
  const both = async () => [await find(sql, id), await other.session({ after }, () => find(other, id))]
  expect(await both()).toEqual([FRESH_ON_PRIMARY, FRESH_ON_PRIMARY])
  await cluster.replicas[0].resumeReplay()
  await until(async () => (await both()).every(({ found, standby }) => found && standby))
})

test('with no primary, only a read that cannot be proved fresh fails, unless allow_stale is set', async () => {
  const own = await ownCluster()
  const [proven, strict, lenient] = [false, false, true].map((allow_stale) =>
    connect(own, { allow_stale, failover_timeout: 0.2 }),
  )
  for (const sql of [strict, lenient]) await find(sql, 0)
  await own.replicas[0].pauseReplay()
  const first = await insert(proven)
  const after = await proven.token()
  await own.replicas[1].catchUpWith(own.primary)
  await own.replicas[1].pauseReplay()
  const [id] = [await insert(strict), await insert(lenient)]
  await own.primary.kill()
  await until(() =>
    [proven, strict, lenient].every((sql) => nodeStatus(sql, 'primary').error?.includes('ECONNREFUSED')),
  )

  expect(await proven.session({ after }, () => find(proven, first))).toEqual(FRESH_ON_REPLICA)
  expect((await errorOf(find(strict, id))).message).toMatch(/^NO_PRIMARY.*allow_stale/)
  expect(await strict.session(() => find(strict, id))).toEqual(STALE)
  await lenient.cluster.ping()
  const [{ port }] = await lenient`select inet_server_port() as port, count(*) from items`
  expect(port).toBe(own.replicas[1].port)
})

test.each(['kill', 'stop'])(
  'a table that nobody writes is read on through an outage under writes: %s',
  async (fault) => {
    const own = await ownCluster({ replicas: 1, schema: `${ITEMS} create table prices as select 5 as price` })
    const sql = connect(own, { failover_timeout: 0.3, logger: recordingLogger() })
    const price = async () => (await sql`select price, pg_is_in_recovery() as standby from prices`)[0]
    const writes = startLoad((caller) => (caller % 2 ? insert(sql) : sql.begin(insert)), 4)
    await writes.progress(20)
    await until(async () => (await price()).standby)
    await own.primary[fault]()
    await until(() => writes.errors.some(({ code }) => code === 'NO_PRIMARY'))
    expect([await price(), await sql.session(price)]).toEqual(Array(2).fill({ price: 5, standby: true }))
  },
)

test('a read that catches up once a listener is open sees what was committed before', async () => {
  const sql = connect(cluster)
  const count = async () => (await sql`select count(*)::int as n from items`)[0].n
  const before = await count()
  await pauseAll()
  await cluster.primary.admin`insert into items default values`
  await sql.session(async () => {
    let inHook: Promise<number>
    await sql.listen(
      'jobs',
      () => {},
      () => {
        inHook = count()
      },
    )
    expect([await inHook, await count()]).toEqual([before + 1, before + 1])
  })
})

test('a token is refused inside a transaction, and covers it in afterCommit', async () => {
  const [sql, other] = [connect(cluster), connect(cluster)]
  await find(other, 0)
  await pauseAll()
  let after: string
  let id: number
  await sql.transaction(async (tx) => {
    id = await insert(sql)
    await expect(sql.token()).rejects.toMatchObject({
      code: 'INVALID_OPTIONS',
      message: expect.stringContaining('afterCommit'),
    })
    tx.afterCommit(async () => {
      after = await sql.token()
    })
  })
  expect(await other.session({ after }, () => find(other, id))).toEqual(FRESH_ON_PRIMARY)
})
