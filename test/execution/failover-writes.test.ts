import { beforeEach, describe, expect, test } from 'vitest'
import { urlFor } from '../harness/server.js'
import {
  closing,
  connect,
  errorOf,
  everyNodeUp,
  ITEMS,
  nodeStatus,
  ownCluster,
  portOf,
  postgres,
  recordEvents,
  relayTo,
  sharedCluster,
  spread,
  startLoad,
  until,
  untilRunning,
} from '../support/index.js'

const write = async (sql, name = '') =>
  (await sql`insert into items (name) values (${name}) returning inet_server_port() as port`)[0].port
const names = async (server) => (await server.admin`select name from items order by id`.values()).flat()
const QUICK = { health: { interval: 0.1, timeout: 0.6 } }

/** For the tests that leave the servers as they found them. */
const shared = sharedCluster({ replicas: 1, schema: ITEMS })
beforeEach(async () => void (await shared.primary.admin`delete from items`))

describe('a promotion', () => {
  test('is followed within 2 s, with each acknowledged write there once and none on the revived primary', async () => {
    const cluster = await ownCluster()
    const [old, heir, follower] = cluster.servers
    await old.set({ synchronous_standby_names: 'replica1' })
    const sql = connect(cluster)
    const events = recordEvents(sql, 'failover')
    const acknowledged = new Map()
    let serial = 0
    const load = startLoad(async (caller) => {
      const name = `write ${serial++}`
      acknowledged.set(name, await (caller % 2 ? sql.begin((tx) => write(tx, name)) : write(sql, name)))
    })
    await load.progress()
    await old.kill()
    await heir.promote()
    await until(() => [...acknowledged.values()].includes(heir.port), 2)

    await old.start()
    const before = await names(old)
    await until(() => nodeStatus(sql, 'primary').alive)
    await load.progress()
    await load.stop()
    expect(await names(old)).toEqual(before)
    const stored = await names(heir)
    expect(new Set(stored).size).toBe(stored.length)
    expect([...acknowledged.keys()].filter((name) => !stored.includes(name))).toEqual([])
    expect(load.errors.length).toBeLessThanOrEqual(8)
    expect(events).toEqual([{ event: 'failover', from: 'primary', to: 'replica1', timeline: 2 }])

    // The other standby still follows the old primary, and so does not count however far it gets.
    await old.set({ synchronous_standby_names: '' })
    await old.admin`insert into items (name) select 'stray' from generate_series(1, 20000)`
    await follower.catchUpWith(old)
    await sql.cluster.ping()
    expect(await sql.with({ consistency: 'eventual' }, () => spread(sql))).toEqual({ [heir.port]: 20 })
    expect(nodeStatus(sql, 'replica2').error).toContain('follows the primary')
  })

  test('brings back a standby that follows the new primary, and moves listeners and subscribers', async () => {
    const cluster = await ownCluster()
    const [old, heir, follower] = cluster.servers
    await old.admin.unsafe('alter role app replication; create publication alltables for all tables')
    const sql = connect(cluster)
    const heard = []
    await sql.listen(
      'news',
      (payload) => heard.push(payload),
      () => heard.push('listening'),
    )
    await sql.subscribe(
      'insert:items',
      ({ name }) => void heard.push(name),
      () => heard.push('subscribed'),
      () => {},
    )
    await old.stop()
    await heir.promote()
    await follower.follow(heir)
    await until(() => heard.length === 4)
    await sql.notify('news', 'notified')
    await write(sql, 'inserted')
    await until(() => heard.length === 6)
    expect(heard.slice(2).sort()).toEqual(['inserted', 'listening', 'notified', 'subscribed'])
    await until(async () => (await portOf(sql)) === follower.port)
    expect(await sql`select from items`).toHaveLength(1)
  })

  test('behind an unchanged address is followed', async () => {
    const cluster = await ownCluster()
    const [old, heir, other] = cluster.servers
    const relay = await relayTo(old)
    const sql = connect(cluster, { primary: relay.url, health: { interval: 30 } })
    await sql.cluster.ping()
    // The probe's connection stays with the old primary while the pool's lead to a standby.
    relay.retarget(other)
    await heir.promote()
    expect(await write(sql, 'once')).toBe(heir.port)
    expect([await names(heir), await names(old)]).toEqual([['once'], []])
  })

  test('that no probe has seen yet does not let a write through sql.replica', async () => {
    const cluster = await ownCluster({ replicas: 1 })
    const sql = connect(cluster, { health: { interval: 30 } })
    await everyNodeUp(sql)
    await cluster.replicas[0].promote()
    expect((await errorOf(write(sql.replica))).code).toBe('NO_REPLICA')
    expect(await names(cluster.replicas[0])).toEqual([])
  })
})

describe('a write', () => {
  test.each([
    ['statement', 'insert into', (sql) => sql`insert into items (name) values ('once')`],
    ['COMMIT', 'commit', (sql) => sql.transaction({ retries: 3 }, () => sql`insert into items (name) values ('once')`)],
  ])('is not sent again when the answer to its %s is lost', async (_, text, run) => {
    const relay = await relayTo(shared.primary)
    const sql = connect(shared, { primary: relay.url })
    await everyNodeUp(sql)
    relay.cutAnswerTo(text)
    expect(await errorOf(run(sql)).then(({ code, message }) => code ?? message)).toMatch(
      /CONNECTION_CLOSED|ECONNRESET|terminated unexpectedly|not queryable/,
    )
    relay.cutAnswerTo(null)
    expect([...(await sql`select name from items`.values())]).toEqual([['once']])
    await write(sql, 'next')
    expect(await names(shared.primary)).toEqual(['once', 'next'])
  })

  test('on a silent primary rejects after health.abandon_after, saying that the outcome is unknown', async () => {
    const relay = await relayTo(shared.primary)
    const sql = connect(shared, { primary: relay.url, health: { ...QUICK.health, abandon_after: 1 } })
    const reserved = await sql.reserve()
    let others: Promise<unknown>[]
    const committing = errorOf(
      sql.begin(async (tx) => {
        await Promise.all([write(tx), write(sql)])
        relay.silence()
        others = [errorOf(write(sql)), errorOf(write(reserved))]
      }),
    )
    const errors = [await committing, ...(await Promise.all(others))]
    expect(errors.map(({ code }) => code)).toEqual(Array(3).fill('OUTCOME_UNKNOWN'))
    expect(errors[0].message).toContain('unknown')
    reserved.release()
    await sql.end({ timeout: 0.1 })
    await until(() => relay.connections() === 0)
  })

  test('on a silent primary ends when another is promoted, and one that was not sent follows', async () => {
    const cluster = await ownCluster({ replicas: 1 })
    const [heir] = cluster.replicas
    const relay = await relayTo(cluster.primary)
    const sql = connect(cluster, {
      primary: { url: relay.url, name: 'primary' },
      max: 2,
      failover_timeout: 0.1,
      ...QUICK,
    })
    const [first, second] = [await sql.reserve(), await sql.reserve()]
    relay.silence()
    const sent = errorOf(write(first))
    const queued = write(sql)
    await until(() => !nodeStatus(sql, 'primary').alive)
    const waiting = write(sql)
    await heir.promote()
    expect([(await sent).code, await queued, await waiting]).toEqual(['OUTCOME_UNKNOWN', heir.port, heir.port])
    await errorOf(write(second))
  })

  test('on a connection that the network has lost ends after health.abandon_after, while new ones go on', async () => {
    const lost = await relayTo(shared.primary)
    const relay = await relayTo(lost)
    const sql = connect(shared, {
      primary: { url: relay.url, name: 'primary' },
      health: { ...QUICK.health, abandon_after: 1 },
    })
    await everyNodeUp(sql)
    await write(sql)
    await until(() => relay.connections() > 1)
    lost.silence()
    const stranded = errorOf(write(sql))
    await until(() => !nodeStatus(sql, 'primary').alive)
    relay.retarget(shared.primary)
    expect(await write(sql)).toBe(shared.primary.port)
    expect((await stranded).code).toBe('OUTCOME_UNKNOWN')
  })

  test('that has not been sent waits for the primary, then fails with the cause', async () => {
    const cluster = await ownCluster({ replicas: 1 })
    await cluster.primary.stop()
    const error = await errorOf(write(connect(cluster, { failover_timeout: 0.2 })))
    expect([error.code, error.cause.code]).toEqual(['NO_PRIMARY', 'ECONNREFUSED'])

    const sql = connect(cluster)
    const waiting = [write(sql, 'a'), sql.begin((tx) => write(tx, 'b'))]
    await until(() => nodeStatus(sql, 'primary').error?.includes('ECONNREFUSED'))
    await cluster.primary.start()
    await Promise.all(waiting)
    expect((await names(cluster.primary)).sort()).toEqual(['a', 'b'])
  })

  test("with a wrong password or database gets the driver's error at once", async () => {
    const [primary, replica] = shared.servers.map(({ port }) => urlFor(port).replace('p4ss', 'wrong'))
    const patient = { failover_timeout: 100 }
    for (const options of [{ primary, replicas: [replica] }, { nodes: [primary, replica] }]) {
      const sql = closing(postgres({ ...options, ...patient }))
      for (const attempt of [write(sql), sql`select * from items`, sql.begin(() => {})].map(errorOf)) {
        expect(await attempt).toMatchObject({ code: '28P01' })
      }
    }
    const sql = closing(postgres(`${shared.primary.url}x`, { replicas: [shared.replicas[0].url], ...patient }))
    expect((await errorOf(write(sql))).code).toBe('3D000')
  })

  test('on a primary that has turned read-only gets that error, and no failover', async () => {
    const sql = connect(shared, { connection: { default_transaction_read_only: true } })
    expect((await errorOf(write(sql))).code).toBe('25006')
    expect(nodeStatus(sql, 'primary')).toMatchObject({ role: 'primary', alive: true })
  })
})

describe.each([
  ['with replicas', (cluster, options) => connect(cluster, options)],
  ['on one server', (cluster, options) => closing(postgres(cluster.primary.url, options))],
])('a killed backend, %s,', (_, open) => {
  const killer = (cluster) => async (handle) => {
    const [{ pid }] = await handle`select pg_backend_pid() as pid`
    return () => cluster.primary.admin`select pg_terminate_backend(${pid}, 5000)`
  }

  test('rejects begin, and nothing of it runs outside the transaction', async () => {
    const sql = open(shared, { max: 1 })
    for (const isBusy of [false, true]) {
      let late: Promise<unknown>
      const failed = sql.begin((tx) => {
        late = errorOf(
          tx.savepoint(async (inner) => {
            await write(inner, 'inside')
            const kill = await killer(shared)(inner)
            const sleeping = isBusy && errorOf(inner`select pg_sleep(30)`)
            if (isBusy) await untilRunning(shared.primary, 'pg_sleep(30)')
            await Promise.all([kill(), sleeping])
            await write(inner, 'after')
          }),
        ).then(() => errorOf(write(tx, 'late')))
        return late.then(() => write(tx, 'later'))
      })
      expect(await errorOf(failed).then(({ code, message }) => code ?? message)).toMatch(
        /57P01|CONNECTION_CLOSED|ECONNRESET|terminated unexpectedly|not queryable/,
      )
      await write(sql, 'next')
      await late
    }
    expect(await names(shared.primary)).toEqual(['next', 'next'])
  })

  test('rejects the queries of a reserved connection, whose release does no harm', async () => {
    const sql = open(shared, { max: 1 })
    const reserved = await sql.reserve()
    await reserved`begin`
    await (await killer(shared)(reserved))()
    await errorOf(write(reserved, 'first'))
    await errorOf(write(reserved, 'second'))
    reserved.release()
    await write(sql, 'next')
    expect(await names(shared.primary)).toEqual(['next'])
  })
})
