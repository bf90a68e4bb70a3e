import { setTimeout as pause } from 'node:timers/promises'
import { hasPgBouncer } from '../harness/pgbouncer.js'
import { freePort } from '../harness/ports.js'
import { LOGIN } from '../harness/server.js'
import { until } from '../support/index.js'
import { barrier, type Scenario, type Setting, times } from './compare.js'

/** Longer than a probe's interval and time-out together. */
const HICCUP = 3500

async function hiccup({ primary, replica }: Setting) {
  for (const relay of [primary, replica]) relay.hold()
  await pause(HICCUP)
  for (const relay of [primary, replica]) relay.deliver()
}

/** Servers that are healthy, and late. */
export function slowScenarios(scenario: Scenario) {
  scenario(
    'three transactions of 4 s fill PgBouncer, and a write queues behind them',
    4,
    async ({ open, poolers, write, stored }) => {
      const via = await poolers({ default_pool_size: 3 })
      const sql = open({ via, prepare: false, ours: { failover_timeout: 0.2 } })
      await Promise.all([
        times(3, () => sql.begin((tx) => write(tx).then(() => tx`select pg_sleep(4)`))),
        pause(HICCUP).then(() => write(sql)),
      ])
      return stored()
    },
    hasPgBouncer,
  )

  scenario(
    'another client fills PgBouncer for longer than connect_timeout',
    1,
    async ({ open, poolers, write }) => {
      const via = await poolers({ default_pool_size: 1 })
      const other = await open({ via, prepare: false }).reserve()
      await other`begin`
      const sql = open({ via, prepare: false, connect_timeout: 4, fetch_types: false, ours: { failover_timeout: 1 } })
      return (await Promise.all([write(sql), pause(6000).then(() => other`commit`)]))[0]
    },
    hasPgBouncer,
  )

  scenario(
    'reads of 4 s fill PgBouncer on every node',
    [1, 1],
    async ({ open, poolers }) => {
      const sql = open({ via: await poolers({ default_pool_size: 2 }), prepare: false })
      return times(2, async () => (await sql`select pg_sleep(4)`).count)
    },
    hasPgBouncer,
  )

  scenario('the network stands still under an idle transaction', 2, async (setting) => {
    const { open, write, stored } = setting
    await open().begin(async (tx) => {
      await write(tx)
      await hiccup(setting)
      await write(tx)
    })
    return stored()
  })

  scenario('the network stands still under a write, a COMMIT, a read and a reserved connection', 3, async (setting) => {
    const { open, write, read, stored } = setting
    const sql = open()
    const reserved = await sql.reserve()
    await read(sql)
    let others: Promise<unknown>
    await sql.begin(async (tx) => {
      await write(tx)
      others = Promise.all([hiccup(setting), write(sql), write(reserved), read(sql)])
    })
    await others
    return stored()
  })

  scenario('the network stands still under a cursor', [1, 2, 3], async (setting) => {
    const seen = []
    for await (const [{ n }] of setting.open()`select n from generate_series(1, 3) n`.cursor()) {
      if (seen.push(n) === 1) await hiccup(setting)
    }
    return seen
  })

  scenario("the network stands still, and a single connection's temporary table is kept", 0, async (setting) => {
    const sql = setting.open({ max: 1 })
    await sql`create temporary table scratch ()`
    await hiccup(setting)
    await setting.write(sql)
    return (await sql`select from scratch`).count
  })

  scenario('the network stands still, and a listener misses nothing', ['listening', 'meanwhile'], async (setting) => {
    const heard = []
    await setting.open().listen(
      setting.id,
      (payload) => heard.push(payload),
      () => heard.push('listening'),
    )
    await Promise.all([hiccup(setting), setting.cluster.primary.admin.notify(setting.id, 'meanwhile')])
    await until(() => heard.length > 1)
    return heard
  })

  scenario('the network stands still, with no fallback and no retries', [0, 0], async (setting) => {
    const sql = setting.open({ ours: { fallback: false, retries: 0, consistency: 'eventual' } })
    await setting.read(sql)
    const [, ...counts] = await Promise.all([
      hiccup(setting),
      setting.read(sql),
      pause(HICCUP - 200).then(() => setting.read(sql)),
    ])
    return counts
  })

  scenario(
    'the primary comes back later than the replica, with no fallback',
    0,
    async ({ open, read, primary, replica }) => {
      const sql = open({ ours: { fallback: false, consistency: 'eventual', health: { interval: 0.2, timeout: 10 } } })
      await read(sql)
      for (const relay of [primary, replica]) relay.hold()
      // After such a gap, the replica's lag is unknown until the primary has answered.
      await pause(2000)
      replica.deliver()
      const [count] = await Promise.all([pause(700).then(() => read(sql)), pause(1200).then(() => primary.deliver())])
      return count
    },
  )

  scenario('the password function takes 2.5 s', [1, 1], async ({ open, write, read }) => {
    let hasAnswered = false
    const password = () => pause(2500, LOGIN.password).finally(() => (hasAnswered = true))
    const sql = open({ password, ours: { failover_timeout: 0.5 } })
    const downs = []
    // On a busy machine, the rest of the login can make a probe late by itself.
    sql.cluster?.on('down', (event) => hasAnswered || downs.push(event))
    return [await write(sql), await read(sql), ...downs]
  })

  scenario('a login takes longer than a probe may, every time', 1, async ({ open, primary, write }) => {
    primary.delay(150)
    return write(open({ ours: { health: { timeout: 0.5 }, failover_timeout: 0.5 } }))
  })

  scenario('new connections are refused, while the open ones work', 3, async (setting) => {
    const { open, primary, write, stored } = setting
    const sql = open({ max: 2, ours: { failover_timeout: 0.5 } })
    const meet = barrier(2)
    const pids = await times(2, () =>
      sql.begin(async (tx) => (await Promise.all([tx`select pg_backend_pid() as pid`, meet()]))[0][0].pid),
    )
    primary.retarget({ port: await freePort() })
    await setting.cluster.primary.admin`
      select pg_terminate_backend(pid) from pg_stat_activity
      where application_name like ${`%${setting.id}`} and pid <> all(${`{${pids}}`}::text::int[])`
    await sql.begin(async (tx) => {
      await write(tx)
      await pause(HICCUP)
      await Promise.all([write(tx), write(sql)])
    })
    return stored()
  })
}
