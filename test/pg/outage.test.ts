import { once } from 'node:events'
import { describe, expect, onTestFinished, test } from 'vitest'
import { errorOf, ITEMS, ownCluster, relayTo, sharedCluster, until } from '../support/index.js'
import { ending, isOnReplica, nodesOf, one, ours, outcome, withClient } from './support.js'

const cluster = sharedCluster({ replicas: 1, schema: `${ITEMS} create table untouched as select 1 as n;` })

const WRITE = 'insert into items default values returning id'
const READ = 'select pg_is_in_recovery() from untouched'

async function poolBehindRelay(options) {
  const relay = await relayTo(cluster.primary)
  const pool = ending(new ours.Pool({ connectionString: relay.url, replicas: [cluster.replicas[0].url], ...options }))
  pool.on('error', () => {})
  await pool.query(WRITE)
  await cluster.caughtUp()
  await until(() => one(pool, READ))
  const loseThePrimary = async () => {
    relay.hangUp()
    await until(() => pool.cluster.pick('primary') === undefined || pool.cluster.pick('primary') === null)
  }
  return { relay, pool, loseThePrimary }
}

describe('writes that wait for a primary', () => {
  test('leave clients for reads, and fail together after one failover_timeout', async () => {
    const { pool, loseThePrimary } = await poolBehindRelay({ max: 4, failover_timeout: 3 })
    await loseThePrimary()
    let failed = 0
    const writes = Array.from({ length: 40 }, () => errorOf(pool.query(WRITE)).finally(() => failed++))
    expect([await one(pool, READ), failed]).toEqual([true, 0])
    const warnings = []
    const onWarning = ({ name }) => warnings.push(name)
    process.on('warning', onWarning)
    onTestFinished(() => void process.off('warning', onWarning))
    // Each of the forty has a client, so each has begun its own wait before the first has failed.
    expect(pool.waitingCount).toBe(0)
    for (let read = 0; read < 12; read++) await one(pool, READ)
    expect(warnings).not.toContain('MaxListenersExceededWarning')
    expect([...new Set((await Promise.all(writes)).map(({ code }) => code))]).toEqual(['NO_PRIMARY'])
    expect(pool.totalCount).toBeLessThanOrEqual(4)
  })

  test('all run when it is back, on no more connections than max', async () => {
    const { relay, pool, loseThePrimary } = await poolBehindRelay({
      max: 3,
      failover_timeout: 60,
      application_name: 'few',
    })
    await loseThePrimary()
    const CONNECTIONS =
      "(select count(*)::int from pg_stat_activity where application_name = 'few' and state = 'active')"
    const writes = Array.from({ length: 20 }, () =>
      one(pool, `insert into items (name) select 'x' from pg_sleep(0.02) returning ${CONNECTIONS}`),
    )
    await until(() => pool.totalCount >= 20)
    relay.restore()
    expect(Math.max(...(await Promise.all(writes)))).toBeLessThanOrEqual(3)
    expect(pool.totalCount).toBeLessThanOrEqual(3)
  })
})

describe('a client', () => {
  test('that connects while the primary is away reads at once, and writes when it is back', async () => {
    const relay = await relayTo(cluster.primary)
    relay.hangUp()
    const options = { connectionString: relay.url, replicas: [cluster.replicas[0].url], consistency: 'eventual' }
    const client = new ours.Client({ ...options, failover_timeout: 60 })
    onTestFinished(() => client.end())
    await client.connect()
    expect([await one(client, READ), client.processID]).toEqual([true, null])
    const write = one(client, 'insert into items default values returning pg_backend_pid()')
    relay.restore()
    expect(await write).toBe(client.processID)
  })

  test('with a lock breaks with its connection, as on pg', async () => {
    const { relay, pool } = await poolBehindRelay({})
    await withClient(pool, async (client) => {
      await client.query('select pg_advisory_lock(24)')
      const broken = once(client, 'error')
      relay.dropAll()
      await broken
      expect((await outcome(client.query(READ))).message).toContain('not queryable')
    })
  })

  test('follows a promotion, with its settings and its listeners', async () => {
    const own = await ownCluster({ replicas: 1 })
    const client = new ours.Client({ ...nodesOf(own), failover: true, failover_timeout: 60, max_wait: 10 })
    onTestFinished(() => client.end())
    const events = []
    for (const name of ['connect', 'error', 'end']) client.on(name, () => events.push(name))
    client.on('notice', ({ message }) => message === 'here' && events.push('notice'))
    await client.connect()
    await client.query("set app.tenant = 'a'")
    expect(await isOnReplica(client)).toBe(true)
    // A write that is sent before pg has seen its socket close is lost with that socket.
    const closed = new Promise((resolve) => client.connection.stream.once('close', resolve))
    await Promise.all([own.primary.kill(), closed])
    await own.replicas[0].promote()
    await client.query("do $$ begin raise notice 'here'; end $$")
    const written = await one(client, "insert into items (name) values (current_setting('app.tenant')) returning name")
    expect([written, client.port, events]).toEqual(['a', own.replicas[0].port, ['connect', 'notice']])
  })
})
