import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { LOGIN } from '../harness/server.js'
import { closing, driver, errorOf, isVersion4, relayTo, sharedCluster, until, untilRunning } from '../support/index.js'
import { asTenant, poolOf, send } from './port-contract.js'
import { openAdapter } from './postgres-js.js'
import { enableTls, hasOpenssl } from './tls.js'

const cluster = sharedCluster({ replicas: 0 })

/** Vitest fails a run that has an uncaught exception, which is what version 3 makes of each of these. */
describe('a password function', () => {
  function setUp(url: string, options = {}) {
    const asked = []
    const password = () =>
      new Promise((resolve, reject) => asked.push({ answer: () => resolve(LOGIN.password), reject }))
    const opened = openAdapter(url, { password, ...options })
    const pool = poolOf(opened)
    return { ...opened, asked, pool, untilAsked: (times = 1) => until(() => asked.length >= times) }
  }

  test('may answer after its pool or its control connection has ended', async () => {
    const { endpoint, pool, asked, untilAsked } = setUp(cluster.primary.url)
    const control = endpoint.openControlConnection()
    const failures = [pool, control].map((target) => errorOf(target.run('select 1')))
    await untilAsked(2)
    expect([control.isAwaitingPassword, control.hasLoggedIn]).toEqual([true, false])
    control.close()
    await pool.end(false)
    await Promise.all(failures)
    await sleep(20)
    for (const { answer } of asked) answer()
    await until(() => !control.isAwaitingPassword)
    await sleep(20)
  })

  test.each(hasOpenssl ? [false, 'require'] : [false])(
    'may answer after its login has timed out, beside another (ssl: %s)',
    async (ssl) => {
      if (ssl) await enableTls(cluster)
      const relay = await relayTo(cluster.primary)
      const { pool, asked, untilAsked } = setUp(relay.url, { ssl, connect_timeout: 1, max: 2 })
      const first = pool.run('select pg_sleep(1.2)')
      await untilAsked()
      asked[0].answer()
      pool.run('select 1').catch(() => {})
      await untilAsked(2)
      await until(() => relay.connections() < relay.accepted())
      await sleep(20)
      asked[1].answer()
      expect(await first).toHaveLength(1)
    },
  )

  test('is heard although another connection closes meanwhile', async () => {
    const relay = await relayTo(cluster.primary)
    const { pool, asked, untilAsked } = setUp(relay.url, { max: 2, idle_timeout: 0.05 })
    const results = [pool.run('select 1'), pool.run('select 2')]
    await untilAsked(2)
    const held = pool.reserve(() => {})
    asked[0].answer()
    await (await held).run('select 3').finally(async () => (await held).release())
    await until(() => relay.connections() === 1)
    asked[1].answer()
    expect((await Promise.all(results)).flat(2)).toEqual(['1', '2'])
  })

  test('that fails gives the query its error', async () => {
    const { pool, asked, untilAsked } = setUp(cluster.primary.url)
    const failure = errorOf(pool.run('select 1'))
    await untilAsked()
    asked[0].reject(new Error('no token'))
    expect((await failure).message).toBe('no token')
  })
})

describe.runIf(isVersion4)("version 4's time-outs", () => {
  const shapeOf = ({ code, message, cause, query }) => ({ code, message, cause: cause?.code, query })

  test.each(['query_timeout', 'queue_timeout'])('%s has its own error, and counts the time waited', async (option) => {
    const options = { max: 1, [option]: 0.6 }
    const bare = closing(driver(cluster.primary.url, options))
    const opened = openAdapter(cluster.primary.url, options)
    const pool = poolOf(opened)
    await Promise.all([bare.reserve(), pool.reserve(() => {})])
    const started = await Promise.all([opened.start('select 1'), opened.start('select 1')])
    const expected = shapeOf(await errorOf(bare`select 1`))

    const limit = opened.driver.queueLimit(started[0].query)
    expect(shapeOf(limit.error())).toEqual(expected)
    expect(limit.milliseconds).toBeLessThan(100)
    expect(opened.driver.queueLimit(null).error().code).toBe(expected.code)

    const failures = Promise.all([send(started[0], pool), send(started[1], pool, asTenant('a'))].map(errorOf))
    expect((await Promise.race([failures, sleep(500, [])])).map(shapeOf)).toEqual([expected, expected])
  })

  test('query_timeout stops a query behind a prelude', async () => {
    const opened = openAdapter(cluster.primary.url, { max: 1, query_timeout: 0.5 })
    const pool = poolOf(opened)
    const slow = send(await opened.start('select pg_sleep(30)'), pool, asTenant('a'))
    expect((await errorOf(slow)).code).toBe('QUERY_TIMEOUT')
    expect(await pool.run(`select current_setting('app.tenant', true) is distinct from 'a'`)).toEqual([['t']])
  })
})

test('there is no limit on a wait unless the user has set one', async () => {
  const opened = openAdapter(cluster.primary.url)
  const { query } = await opened.start('select 1')
  expect([opened.driver.queueLimit(query), opened.driver.queueLimit(null)]).toEqual([null, null])
})

test.runIf(hasOpenssl)('connections under TLS can be closed at once, idle or not', async () => {
  await enableTls(cluster)
  const relay = await relayTo(cluster.primary)
  const opened = openAdapter(relay.url, { ssl: 'require' })
  const [pool, control] = [poolOf(opened), opened.endpoint.openControlConnection()]
  await Promise.all([pool.run('select 1'), control.run('select 1')])
  const failure = errorOf(control.run('select pg_sleep(1)'))
  control.close()
  await pool.end(false)
  expect((await failure).code).toBe('CONNECTION_CLOSED')
  await until(() => relay.connections() === 0)
})

// On its own, postgres.js 3.4.5 ends the process here.
test.skipIf(process.env.DRIVER_PACKAGE === 'postgres-lowest')(
  'a reservation that waits for a full pool is served after a connection has closed',
  async () => {
    const pool = poolOf(openAdapter(cluster.primary.url, { max: 1, max_lifetime: 0.5 }))
    const running = pool.run('select pg_sleep(1)')
    await untilRunning(cluster.primary, 'pg_sleep(1)')
    const connection = await pool.reserve(() => {})
    expect([await running, await connection.run('select 1')]).toEqual([[['']], [['1']]])
    connection.release()
    expect(await pool.run('select 2')).toEqual([['2']])
  },
)

describe('a loan to the monitor that waits for a full pool', () => {
  async function behindSlowQuery(options = {}) {
    const pool = poolOf(openAdapter(cluster.primary.url, { max: 1, ...options }))
    const tag = randomUUID()
    const running = pool.run(`select pg_sleep(1), '${tag}'`).catch(() => {})
    await untilRunning(cluster.primary, tag)
    return { pool, running, loan: pool.borrow(() => {}) }
  }

  test('is served, and gives its connection back, though that has reached its lifetime', async () => {
    const { pool, running, loan } = await behindSlowQuery({ max_lifetime: 0.5 })
    const connection = await loan
    const answers = [connection.run('select $1::int', ['1']), connection.run('select 2')]
    expect(await Promise.all(answers)).toEqual([[['1']], [['2']]])
    connection.release()
    await running
    expect(await pool.run('select 3')).toEqual([['3']])
  })

  test('fails when the pool is ended', async () => {
    const { pool, loan } = await behindSlowQuery()
    const failure = errorOf(loan.then((connection) => connection.run('select 1')))
    await pool.end(false)
    expect((await failure).code).toMatch(/^CONNECTION_/)
  })
})
