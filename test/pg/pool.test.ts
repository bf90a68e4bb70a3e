import { once } from 'node:events'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import knex from 'knex'
import { from as copyFrom, to as copyTo } from 'pg-copy-streams'
import Cursor from 'pg-cursor'
import QueryStream from 'pg-query-stream'
import { Registry } from 'prom-client'
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { handler } from '../../src/integrations/http/index.js'
import { prometheus } from '../../src/integrations/metrics/prometheus.js'
import { freePort } from '../harness/ports.js'
import { LOGIN, urlFor } from '../harness/server.js'
import {
  backendsRunning,
  errorOf,
  everyNodeUp,
  ITEMS,
  relayTo,
  sharedCluster,
  until,
  untilNotRunning,
  untilRunning,
} from '../support/index.js'
import { ending, isOnReplica, nodesOf, one, ours, poolOn, withClient } from './support.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })

const insert = (db) => one(db, 'insert into items default values returning id')
const find = async (db, id) =>
  (await db.query('select count(*) = 1 as found, pg_is_in_recovery() as standby from items where id = $1', [id]))
    .rows[0]
const patient = (options = {}) => poolOn(cluster, { max_wait: 10, ...options })
const ZONE = "select current_setting('timezone') as zone, pg_is_in_recovery() as standby"

async function connected(options) {
  const client = new ours.Client(options)
  onTestFinished(() => client.end())
  return client.connect()
}

afterEach(async () => {
  await cluster.replicas[0].resumeReplay()
  await cluster.caughtUp()
})

describe('a client that is checked out', () => {
  test('goes back to the replica after a write', async () => {
    const pool = patient()
    await withClient(pool, async (client) => {
      expect(await isOnReplica(client)).toBe(true)
      expect(pool.cluster.status().nodes.map(({ inFlight }) => inFlight)).toEqual([0, 0])
      expect(await find(client, await insert(client))).toEqual({ found: true, standby: true })
      await client.query('begin')
      expect(await isOnReplica(client)).toBe(false)
      await client.query('commit')
      expect(await isOnReplica(client)).toBe(true)
    })
    await until(() => pool.cluster.status().nodes.every(({ inFlight }) => inFlight === 0))
  })

  test('has the SET of a connect handler on every node, and in pool.transaction', async () => {
    const pool = patient()
    pool.on('connect', (client) => {
      client.query("set time zone 'Asia/Tokyo'")
      client.setTypeParser(16, (text) => `is ${text}`)
    })
    const zoneOn = async (db) => (await db.query(ZONE)).rows[0]
    const [onReplica, onPrimary] = ['is t', 'is f'].map((standby) => ({ zone: 'Asia/Tokyo', standby }))
    expect(await Promise.all([pool, pool.primary, pool.replica].map(zoneOn))).toEqual([onReplica, onPrimary, onReplica])
    expect(await pool.transaction((tx) => Promise.all([tx, pool].map(zoneOn)))).toEqual([onPrimary, onPrimary])
    expect(await withClient(pool, (client) => client.query(new Cursor(ZONE)).read(2))).toEqual([onReplica])
  })

  test('does not wait for a second connection when every client has written and must read from the primary', async () => {
    const pool = poolOn(cluster, { max: 2 })
    await cluster.replicas[0].pauseReplay()
    const work = () => withClient(pool, async (client) => find(client, await insert(client)))
    expect(await Promise.all([work(), work(), work()])).toEqual(Array(3).fill({ found: true, standby: false }))
  })

  test('has the value of lastval() that its own write left', async () => {
    const pool = poolOn(cluster, { max: 3 })
    const work = () =>
      withClient(pool, async (client) => {
        const id = await insert(client)
        return id === Number(await one(client, 'select lastval()'))
      })
    for (let lap = 0; lap < 3; lap++) expect(await Promise.all([work(), work(), work()])).toEqual([true, true, true])
    await until(() => pool.cluster.status().nodes.every(({ inFlight }) => inFlight === 0))
  })

  test('takes a long chain of callbacks whose queries are refused at once', async () => {
    const pool = patient()
    const controller = new AbortController()
    await withClient(pool, async (client) => {
      await isOnReplica(client)
      let left = 5000
      const chain = (done) =>
        client.query('select pg_is_in_recovery()', (error) => (error && --left ? chain(done) : done()))
      await pool.with({ signal: controller.signal }, () => {
        controller.abort()
        return new Promise(chain)
      })
      expect([left, await isOnReplica(client)]).toEqual([0, true])
    })
  })

  test('tells of a refusal only after query has returned, with a connection in hand or without', async () => {
    const pool = patient()
    await withClient(pool, async (client) => {
      const refusalOf = (text) => {
        const controller = new AbortController()
        return pool.with({ signal: controller.signal }, () => {
          controller.abort()
          return once(client.query(new ours.Query(text)), 'error')
        })
      }
      await isOnReplica(client)
      const [ofRead] = await refusalOf('select pg_is_in_recovery()')
      await insert(client)
      const [ofWrite] = await refusalOf('insert into items default values returning id')
      expect([ofRead.name, ofWrite.name]).toEqual(['AbortError', 'AbortError'])
    })
  })

  test('reads what a notification tells of', async () => {
    const pool = poolOn(cluster)
    await withClient(pool, async (client) => {
      await client.query('listen items')
      await cluster.replicas[0].pauseReplay()
      const heard = once(client, 'notification')
      await cluster.primary
        .admin`with added as (insert into items default values returning id) select pg_notify('items', id::text) from added`
      expect((await find(pool, (await heard)[0].payload)).found).toBe(true)
    })
  })
})

describe('pool.query with a query object', () => {
  test('returns it, runs a read on the replica, and releases the client', async () => {
    const pool = patient({ max: 1 })
    const cursor = pool.query(new Cursor('select pg_is_in_recovery() as standby from generate_series(1, 3)'))
    expect(await cursor.read(1)).toEqual([{ standby: true }])
    await cursor.close()
    await pool.query(new Cursor('select 1')).close()
    expect((await errorOf(pool.query(new Cursor('select nonsense')).read(1))).code).toBe('42703')

    const stream = pool.query(new QueryStream('select generate_series(1, 2) as n'))
    expect(await stream.toArray()).toEqual([{ n: 1 }, { n: 2 }])
    expect(await stream).toMatchObject({ command: 'SELECT' })

    await pipeline(Readable.from(['copied\n']), pool.query(copyFrom('copy items (name) from stdin')))
    const out = pool.query(copyTo("copy (select name from items where name = 'copied') to stdout"))
    expect(Buffer.concat(await out.toArray()).toString()).toBe('copied\n')
    await until(() => pool.idleCount === 1)
  })
})

describe("a replica's death", () => {
  async function relayed() {
    const relay = await relayTo(cluster.replicas[0])
    const pool = patient({ replicas: [relay.url] })
    expect(await isOnReplica(pool)).toBe(true)
    return { relay, pool }
  }

  test('raises no error event, under idle clients or a running read', async () => {
    const { relay, pool } = await relayed()
    const errors = []
    pool.on('error', (error) => errors.push(error))
    await Promise.all([1, 2, 3].map(() => pool.query('select pg_sleep(0.02)')))
    const reading = one(pool, 'select pg_is_in_recovery(), pg_sleep(case when pg_is_in_recovery() then 5.1 else 0 end)')
    await untilRunning(cluster.replicas[0], '5.1')
    relay.hangUp()
    expect([await reading, errors, pool.totalCount]).toEqual([false, [], 3])
  })

  test('moves a stream that has had no rows, and fails one that has', async () => {
    const { relay, pool } = await relayed()
    const started = pool.query(new Cursor('select generate_series(1, 5) as n'))
    expect(await started.read(1)).toEqual([{ n: 1 }])
    const text =
      'select pg_is_in_recovery() as standby, pg_sleep(case when pg_is_in_recovery() then 5.2 else 0 end) as slept'
    const rows = pool.query(new QueryStream(text)).toArray()
    await untilRunning(cluster.replicas[0], '5.2')
    relay.hangUp()
    expect(await rows).toEqual([{ standby: false, slept: '' }])
    expect((await errorOf(started.read(1))).message).toMatch(/terminated unexpectedly|ECONNRESET/)
  })
})

describe('cancelling by processID', () => {
  test("as Knex does stops a write, and does not leave the pool's next query behind a read", async () => {
    // Knex cancels over a plain connection, which for a pool that it is given has only the environment to go by.
    const environment = {
      PGHOST: '127.0.0.1',
      PGPORT: cluster.primary.port,
      PGUSER: LOGIN.user,
      PGPASSWORD: LOGIN.password,
    }
    for (const [name, value] of Object.entries(environment)) vi.stubEnv(name, String(value))
    onTestFinished(() => void vi.unstubAllEnvs())
    const db = knex({ client: 'pg', connectionPool: patient({ max: 2 }) })
    await db.raw('select 1')
    const timedOut = (text) => errorOf(db.raw(text).timeout(500, { cancel: true }))
    expect((await timedOut("insert into items (name) select 'late' from pg_sleep(22)")).message).toContain(
      'Defined query timeout',
    )
    await untilNotRunning(cluster.primary, 'pg_sleep(22)')
    expect((await timedOut('select pg_sleep(23)')).message).toContain('Defined query timeout')
    expect(await db('items').where({ name: 'late' })).toEqual([])
    const [{ pid }] = await backendsRunning(cluster.replicas[0], 'pg_sleep(23)')
    await cluster.replicas[0].admin`select pg_cancel_backend(${pid})`
  })
})

describe('pool.transaction', () => {
  test("takes in the pool's queries and a library's own transaction, with one client", async () => {
    const pool = patient({ max: 1 })
    const db = knex({ client: 'pg', connectionPool: pool })
    const ids = []
    const failed = pool.transaction(async (tx) => {
      ids.push(
        await insert(tx),
        await insert(pool),
        await db.transaction(async (trx) => (await trx('items').insert({}, 'id'))[0].id),
      )
      expect(await one(pool, 'select count(*)::int from items where id = any($1)', [ids])).toBe(3)
      throw new Error('undo')
    })
    expect((await errorOf(failed)).message).toBe('undo')
    expect(await one(pool, 'select count(*)::int from items where id = any($1)', [ids])).toBe(0)
    expect(await pool.replica.transaction(isOnReplica)).toBe(true)
  })

  test('meets the session of the client that it runs on', async () => {
    const pool = patient({ max: 1 })
    await pool.query('create temp table mine as select 7 as n')
    expect(await pool.transaction((tx) => one(tx, 'select n from mine'))).toBe(7)
    expect(await one(pool, 'select n from mine')).toBe(7)
  })
})

describe('a scope', () => {
  test('reaches a query that waited for its client, and its callback', async () => {
    const pool = patient({ max: 1 })
    const client = await pool.connect()
    const inCallback = new Promise((resolve) =>
      pool.with({ target: 'primary' }, () =>
        pool.query(ZONE, (_, { rows }) => resolve(Promise.all([rows[0].standby, isOnReplica(pool)]))),
      ),
    )
    const outside = isOnReplica(pool)
    client.release()
    expect([await inCallback, await outside]).toEqual([[false, false], true])
  })

  test('bounds the wait for a client, and stops a query on the server', async () => {
    const pool = patient({ max: 1 })
    const limited = (text) => errorOf(pool.with({ timeout: 0.4 }, () => pool.query(text)))
    expect((await withClient(pool, () => limited('select 1'))).message).toContain('before a client was free')
    expect(await isOnReplica(pool)).toBe(true)
    expect((await limited('select pg_sleep(24)')).code).toBe('DEADLINE_EXCEEDED')
    await untilNotRunning(cluster.replicas[0], 'pg_sleep(24)')
  })

  test('of low priority leaves half of the clients to others', async () => {
    const pool = patient({ max: 2 })
    const low = () => pool.with({ priority: 'low' }, () => pool.connect())
    const [first, second] = [await low(), low()]
    expect(await isOnReplica(pool)).toBe(true)
    expect(pool.idleCount).toBe(1)
    first.release()
    ;(await second).release()
  })

  test('max_in_flight refuses work that would only queue for a client', async () => {
    const pool = patient({ max: 1, max_in_flight: 1 })
    const client = await pool.connect()
    const queued = pool.query('select 1')
    expect((await errorOf(pool.query('select 1'))).code).toBe('OVERLOADED')
    client.release()
    await queued
  })
})

describe("the resolver's members", () => {
  test('route, cluster and the metrics see the pool', async () => {
    const pool = patient()
    const registry = new Registry()
    prometheus(pool, { registry })
    await everyNodeUp(pool)
    expect([(await pool.route('select 1')).target, (await pool.primary.route('select 1')).target]).toEqual([
      'replica',
      'primary',
    ])
    expect(await isOnReplica(pool.cluster.pick('primary').sql)).toBe(false)
    await isOnReplica(pool)
    expect(await registry.metrics()).toMatch(/^postgres_resolver_\w+\{.*node="replica1".*\} 1$/m)
  })

  test("the HTTP handler's token carries a write to another pool", async () => {
    const [writer, reader] = [poolOn(cluster), poolOn(cluster)]
    await until(async () => (await find(reader, 0)).standby)
    await cluster.replicas[0].pauseReplay()
    const written = await handler(writer, async () => Response.json(await insert(writer)))(
      new Request('http://shop/', { method: 'POST' }),
    )
    const id = await written.json()
    const read = handler(reader, async () => Response.json(await find(reader, id)), { own_writes_only: true })
    expect(await (await read(new Request('http://shop/'))).json()).toEqual({ found: false, standby: true })
    const headers = { 'x-read-after': written.headers.get('x-read-after') }
    expect(await (await read(new Request('http://shop/', { headers }))).json()).toEqual({ found: true, standby: false })
  })
})

describe('Clients', () => {
  test("with equal options read one another's writes, also after the writer has ended", async () => {
    const [first, second] = [await connected(nodesOf(cluster)), await connected(nodesOf(cluster))]
    expect(first.cluster).toBe(second.cluster)
    await cluster.replicas[0].pauseReplay()
    const id = await insert(first)
    expect(await find(second, id)).toEqual({ found: true, standby: false })
    await Promise.all([first.end(), second.end()])
    expect(await find(await connected(nodesOf(cluster)), id)).toEqual({ found: true, standby: false })
  })

  test('with another login share nothing', async () => {
    const { Client } = ours.withOptions({
      replicas: [{ host: '127.0.0.1', port: cluster.replicas[0].port }],
      max_wait: 10,
    })
    const clients = [LOGIN, { user: 'postgres' }].map(
      (login) => new Client({ host: '127.0.0.1', port: cluster.primary.port, database: 'app', ...login }),
    )
    for (const client of clients) onTestFinished(() => client.end())
    const users = clients.map(
      async (client) =>
        (await (await client.connect()).query('select current_user as name, pg_is_in_recovery() as standby')).rows[0],
    )
    expect(await Promise.all(users)).toEqual(['app', 'postgres'].map((name) => ({ name, standby: true })))
  })

  test('whose password has changed share all the same, once it has been proved', async () => {
    const { admin, port } = cluster.primary
    await admin`create role rotating login password 'first'`
    const login = (password) =>
      connected({ host: '127.0.0.1', port, database: 'app', user: 'rotating', password, failover: true })
    const first = await login('first')
    expect((await errorOf(login('wrong'))).code).toBe('28P01')
    await admin`alter role rotating password 'second'`
    const second = await login('second')
    expect(second.cluster).toBe(first.cluster)
    expect(await Promise.all([first, second].map((client) => client.query('begin')))).toHaveLength(2)
  })

  test("get pg's own error where no node answers", async () => {
    const [connectionString, replica] = [urlFor(await freePort()), urlFor(await freePort())]
    for (const options of [{ connectionString }, { connectionString, replicas: [replica] }]) {
      expect((await errorOf(new ours.Client(options).connect())).code).toBe('ECONNREFUSED')
      expect((await errorOf(ending(new ours.Pool(options)).query('select 1'))).code).toBe('ECONNREFUSED')
    }
  })
})

test('a pool reads its options again for each connection, as pg does', async () => {
  const pool = ending(
    new ours.Pool({ host: '127.0.0.1', port: cluster.primary.port, database: 'app', user: 'app', password: 'old' }),
  )
  expect((await errorOf(pool.query('select 1'))).code).toBe('28P01')
  pool.options.password = LOGIN.password
  expect(await one(pool, 'select 1')).toBe(1)
})

test('a first client waits for nodes that are only slow to answer, as on pg', async () => {
  const [primary, replica] = await Promise.all(cluster.servers.map(relayTo))
  const options = { connectionString: primary.url, replicas: [replica.url], health: { timeout: 0.1 } }
  const pool = ending(new ours.Pool(options))
  for (const relay of [primary, replica]) relay.holdNew()
  const start = performance.now()
  const answer = one(pool, 'select 1').catch((error) => error)
  await until(() => performance.now() > start + 1500)
  for (const relay of [primary, replica]) relay.admit()
  expect(await answer).toBe(1)
})

test('a transaction whose connection is lost during BEGIN runs once, on another', async () => {
  const relay = await relayTo(cluster.primary)
  const pool = ending(new ours.Pool({ connectionString: relay.url, replicas: [cluster.replicas[0].url] }))
  await insert(pool)
  const accepted = relay.accepted()
  let runs = 0
  relay.cutAnswerTo('begin read write')
  const done = pool.transaction({ read_only: false }, async () => [++runs, await isOnReplica(pool)])
  await until(() => relay.accepted() > accepted)
  relay.cutAnswerTo(null)
  expect(await done).toEqual([1, false])
})
