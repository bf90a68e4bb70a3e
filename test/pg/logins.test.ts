import { inspect } from 'node:util'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { Sequelize } from 'sequelize'
import { describe, expect, onTestFinished, test } from 'vitest'
import { LOGIN } from '../harness/server.js'
import { errorOf, relayTo, until, untilRunning } from '../support/index.js'
import { comparingSuite } from './compare.js'
import { bare, ending, isOnReplica, nodesOf, one, ours, outcome, poolOn } from './support.js'

const { cluster, expectSame } = comparingSuite()

let roles = 0

/** A role whose password the test changes, and a client's options for it. */
async function rotatingRole({ connectionString, ...extra }) {
  const user = `rotating_${++roles}`
  const { admin, port } = cluster.primary
  const rotate = async (password: string) => {
    await admin.unsafe(`alter role ${user} password '${password}'`)
    await cluster.caughtUp()
    return password
  }
  await admin.unsafe(`create role ${user} login in role app`)
  return { rotate, extra, login: { host: '127.0.0.1', port, database: 'app', user } }
}

describe('a login', () => {
  test("with a token that expires works under Sequelize's beforeConnect", async () => {
    const seen = await expectSame(async ({ pg, options }) => {
      const { rotate, extra, login } = await rotatingRole(options)
      let token = await rotate('token 0')
      const hooks = { beforeConnect: (config) => void Object.assign(config, { password: token }) }
      const dialectModule = pg.withOptions?.(extra) ?? pg
      const db = new Sequelize({
        ...login,
        username: login.user,
        dialect: 'postgres',
        dialectModule,
        hooks,
        logging: false,
      })
      const statements = ['select count(*) from items', "insert into items (name) values ('x')"]
      const outcomes = []
      for (let round = 1; round <= 3; round++) {
        const batch = Array.from({ length: round * 2 }, (_, index) => db.query(statements[index % 2]))
        outcomes.push(...(await Promise.allSettled(batch)).map(({ status, reason }) => reason?.message ?? status))
        token = await rotate(`token ${round}`)
      }
      await db.close()
      return outcomes
    })
    expect(seen).toEqual(Array(12).fill('fulfilled'))
  })

  test('with a revoked password is refused while an equal client is open', async () => {
    const seen = await expectSame(async ({ pg, options }) => {
      const { rotate, extra, login } = await rotatingRole(options)
      const config = { ...login, ...extra, password: await rotate('first') }
      const open = new pg.Client(config)
      await open.connect()
      await open.query('select 1')
      await rotate('second')
      const answers = [(await errorOf(new pg.Client(config).connect())).code, await one(open, 'select 1')]
      await open.end()
      return answers
    })
    expect(seen).toEqual(['28P01', 1])
  })

  test('with a revoked password is refused by a replica while the primary is away', async () => {
    const relay = await relayTo(cluster.primary)
    const { rotate, login } = await rotatingRole({ connectionString: '' })
    const config = { ...login, port: relay.port, replicas: [{ host: '127.0.0.1', port: cluster.replicas[0].port }] }
    const connected = async (password) => {
      const client = new ours.Client({ ...config, password })
      onTestFinished(() => client.end())
      await client.connect()
      return client
    }
    const open = await connected(await rotate('first'))
    await until(() => isOnReplica(open))
    await rotate('second')
    relay.hangUp()
    expect((await errorOf(connected('first'))).code).toBe('28P01')
    expect(await isOnReplica(await connected('second'))).toBe(true)
  })

  test('that end() cuts short rejects nothing', async () => {
    const seen = await expectSame(async ({ pg, options }) => {
      const client = new pg.Client(options)
      const events = []
      client.connect().catch((error) => events.push(error))
      const ended = new Promise((resolve) => client.once('end', resolve))
      await Promise.all([client.end(), ended])
      return [events, await outcome(client.query('select 1'))]
    })
    expect(seen[0]).toEqual([])
  })
})

describe("a replica's own options", () => {
  const withReplica = (own, options = {}) =>
    poolOn(cluster, { replicas: [{ url: cluster.replicas[0].url, ...own }], max_wait: 10, ...options })

  test('query_timeout holds there, be it shorter or longer than that of the pool', async () => {
    const SLOW = 'select pg_sleep(1.2)'
    const onBare = (query_timeout) =>
      ending(new bare.Pool({ connectionString: cluster.replicas[0].url, query_timeout }))
    const pools = [withReplica({ query_timeout: 800 }), withReplica({ query_timeout: 30_000 }, { query_timeout: 1000 })]
    for (const pool of pools) await until(() => isOnReplica(pool).catch(() => false))
    const outcomes = [onBare(800), onBare(30_000), ...pools].map(async (pool) => {
      const { message, command } = await outcome(pool.query(SLOW))
      return message ?? command
    })
    expect(await Promise.all(outcomes)).toEqual(['Query read timeout', 'SELECT', 'Query read timeout', 'SELECT'])
  })

  test('a small max does not let queued reads hold every client', async () => {
    const seen = await expectSame(async ({ pool, servers, hasReplica }) => {
      const replicas = hasReplica ? { replicas: [{ url: servers[1].url, max: 2 }] } : {}
      const db = pool({ max: 10, connectionTimeoutMillis: 4000, ...replicas })
      await Promise.all(Array.from({ length: 10 }, () => db.query('select 1')))
      const reads = Array.from({ length: 30 }, () => outcome(db.query('select pg_sleep(0.5)')))
      await untilRunning(servers[hasReplica ? 1 : 0], 'pg_sleep(0.5)')
      const write = await outcome(db.query("insert into items (name) values ('x')"))
      return [...new Set([write, ...(await Promise.all(reads))].map(({ message, command }) => message ?? command))]
    })
    expect(seen).toEqual(['INSERT', 'SELECT'])
  })

  test('a password is used, and shows in pool.options no more than that of the pool', async () => {
    const { password, user } = LOGIN
    const [primary, replica] = cluster.servers.map(({ port }) => ({
      host: '127.0.0.1',
      port,
      user,
      password,
      database: 'app',
    }))
    const pools = [new bare.Pool(primary), new ours.Pool({ primary, replicas: [replica], max_wait: 10 })].map((pool) =>
      ending(pool),
    )
    expect(await Promise.all(pools.map(isOnReplica))).toEqual([false, true])
    for (const pool of pools) expect(inspect(pool, { depth: 6 }) + JSON.stringify(pool.options)).not.toContain(password)
  })
})

describe('a pool that grows', () => {
  const CLIENTS = 5
  const burst = (pool, text: string) => Promise.all(Array.from({ length: CLIENTS }, () => one(pool, text)))
  const backendsOf = async (name: string) =>
    (await cluster.primary.admin`select from pg_stat_activity where application_name = ${name}`).length

  /** Has made all but its first client for reads. */
  async function grown(options = {}, prepare = (_pool) => {}, { Pool } = ours) {
    const name = `growing ${++roles}`
    const pool = ending(
      new Pool({ ...nodesOf(cluster), application_name: name, max: CLIENTS, max_wait: 10, ...options }),
    )
    prepare(pool)
    await until(() => isOnReplica(pool))
    expect(await burst(pool, 'select pg_is_in_recovery()')).toEqual(Array(CLIENTS).fill(true))
    expect(pool.totalCount).toBe(CLIENTS)
    return { pool, backends: () => backendsOf(name) }
  }

  test.each([
    ['the module', ours],
    ['withOptions', ours.withOptions({ retries: 1 })],
  ])('for reads logs in to the primary only when its clients write, through %s', async (_, module) => {
    const { pool, backends } = await grown({}, undefined, module)
    expect(await backends()).toBe(1)
    expect(await burst(pool, 'select txid_current() > 0')).toEqual(Array(CLIENTS).fill(true))
    expect(await backends()).toBe(CLIENTS)
  })

  test('for reads gives connect() clients that have a backend', async () => {
    const { pool } = await grown()
    const clients = await Promise.all(Array.from({ length: CLIENTS }, () => pool.connect()))
    const ids = clients.map(({ processID }) => processID)
    expect(await Promise.all(clients.map((client) => one(client, 'select pg_backend_pid()')))).toEqual(ids)
    for (const client of clients) client.release()
  })

  test.each([
    ['a connect listener', {}, (pool) => pool.on('connect', () => {})],
    ['an acquire listener', {}, (pool) => pool.on('acquire', () => {})],
    ['verify', { verify: (_, done) => done() }, undefined],
    ['a Client subclass', { Client: class extends ours.Client {} }, undefined],
    ['a connect of its own', {}, (pool) => Object.assign(pool, { connect: pool.connect.bind(pool) })],
  ])('with %s logs each client in at once', async (_, options, prepare) => {
    const { backends } = await grown(options, prepare)
    expect(await backends()).toBe(CLIENTS)
  })

  test("for reads logs in later with the password that is the pool's then", async () => {
    const { rotate, login } = await rotatingRole({ connectionString: '' })
    const replicas = [{ host: '127.0.0.1', port: cluster.replicas[0].port }]
    const { pool } = await grown({ ...login, password: await rotate('first'), primary: undefined, replicas })
    pool.options.password = await rotate('second')
    expect(await burst(pool, 'select txid_current() > 0')).toEqual(Array(CLIENTS).fill(true))
  })

  test('for reads reports a refused login to the next write or connect(), and loses no client', async () => {
    const { rotate, login } = await rotatingRole({ connectionString: '' })
    const replicas = [{ host: '127.0.0.1', port: cluster.replicas[0].port }]
    const { pool } = await grown({ ...login, password: await rotate('first'), primary: undefined, replicas })
    await rotate('second')
    const refusals = async (use) =>
      (await Promise.all([1, 2].map(() => outcome(use())))).filter((each) => each?.code === '28P01').length
    // The one client that has logged in may serve one of each pair.
    expect(await refusals(() => pool.connect().then((client) => client.release()))).toBeGreaterThan(0)
    expect(await refusals(() => pool.query('select txid_current()'))).toBeGreaterThan(0)
    await rotate('first')
    expect(await burst(pool, 'select txid_current() > 0')).toEqual(Array(CLIENTS).fill(true))
    expect(pool.idleCount).toBe(pool.totalCount)
  })
})

test("a query's large values and its result are let go while a replica lags", async () => {
  setFlagsFromString('--expose-gc')
  const collect = runInNewContext('gc')
  const pool = poolOn(cluster)
  await pool.query('create table if not exists files (id int primary key, body bytea)')
  await until(() => isOnReplica(pool))
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  const write = async (id) => {
    const body = Buffer.alloc(1_000_000, id)
    const { rows } = await pool.query('insert into files values ($1, $2) returning *', [id, body])
    return [new WeakRef(body), new WeakRef(rows)]
  }
  const references = [...(await write(1)), ...(await write(2))]
  await until(() => collect() ?? references.every((reference) => reference.deref() === undefined))
})

test('a write whose rows come in batches hides none of its keys from later reads', async () => {
  const seen = await expectSame(async ({ pool, hasReplica }) => {
    const db = pool(hasReplica ? { max_wait: 0 } : {})
    const count = (id) => one(db, 'select count(*)::int from items where id = $1', [id])
    await until(async () => (await count(1)) === 1 && (await isOnReplica(db)) === hasReplica)
    await cluster.replicas[0].pauseReplay()
    try {
      await db.query({ text: 'delete from items where name is not null returning id', rows: 3 })
      return [await count(1), await count(2), await count(3)]
    } finally {
      await cluster.replicas[0].resumeReplay()
    }
  })
  expect(seen).toEqual([0, 0, 0])
})

test('a login that was given up on does not go on over the connection that has replaced it', async () => {
  const relay = await relayTo(cluster.primary)
  const late = []
  // The first answer for the client's own connection is kept back until that connection has been cut.
  function password(this: unknown) {
    return this instanceof ours.Client && late.length === 0
      ? new Promise((resolve) => late.push(resolve))
      : LOGIN.password
  }
  const login = { host: '127.0.0.1', database: 'app', user: LOGIN.user, password }
  const client = new ours.Client({
    ...login,
    port: relay.port,
    replicas: [{ port: cluster.replicas[0].port, host: '127.0.0.1' }],
  })
  onTestFinished(() => client.end())
  const connecting = client.connect()
  await until(() => late.length > 0)
  relay.dropAll()
  await connecting
  expect(await one(client, 'select txid_current() > 0')).toBe(true)
  late[0](LOGIN.password)
  await new Promise(setImmediate)
  const pid = await one(client, 'select pg_backend_pid()')
  expect([await one(client, 'select pg_backend_pid()'), pid]).toEqual([client.processID, client.processID])
})
