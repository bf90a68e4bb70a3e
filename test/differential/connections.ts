import { setTimeout as pause } from 'node:timers/promises'
import { hosts } from '../../src/client/host.js'
import { hasPgBouncer } from '../harness/pgbouncer.js'
import { LOGIN } from '../harness/server.js'
import { isOnReplica, until } from '../support/index.js'
import { barrier, outcomeOf, type Scenario, type Setting, times } from './compare.js'

/** Long enough for a probe that cannot get a connection to be late. */
const PROBE_ROUND = 3500

/** Holds `count` transactions open at once, which takes as many connections. */
function transactionsAtOnce(sql, count: number, { write }: Setting) {
  const meet = barrier(count)
  return times(count, () => sql.begin((tx) => write(tx).then(meet)))
}

/** Making room must not cost the replica its reads. */
async function untilOffloading(sql) {
  if (!sql.cluster) return
  await until(() => isOnReplica(sql), 60).catch(() => Promise.reject(new Error(JSON.stringify(sql.cluster.status()))))
}

/** Our own connections, where the application has none to spare. */
export function connectionScenarios(scenario: Scenario) {
  for (const [limit, max] of [
    [2, 1],
    [1, 1],
    [3, 3],
  ]) {
    scenario(`the role has a connection limit of ${limit}, and the pool a max of ${max}`, max + 2, async (setting) => {
      const { open, role, write, read } = setting
      const sql = open({ user: await role(`connection limit ${limit}`), max })
      await read(sql)
      await write(sql)
      await transactionsAtOnce(sql, max, setting)
      await pause(PROBE_ROUND)
      await write(sql)
      await untilOffloading(sql)
      return read(sql)
    })
  }

  scenario('a read finds the primary full, and the replica has come back meanwhile', 0, async (setting) => {
    const { open, role, read, primary, replica } = setting
    const sql = open({ user: await role('connection limit 1'), max: 1 })
    if (!sql.cluster) return read(sql)
    replica.holdNew()
    await sql.cluster.waitFor('primary')
    primary.holdNew()
    const accepted = primary.accepted()
    const count = outcomeOf(read(sql))
    await until(() => primary.accepted() > accepted)
    replica.admit()
    await sql.cluster.waitFor('replica')
    primary.admit()
    return count
  })

  scenario('a read finds the replica full, and may not be retried', 0, async ({ open, role, read }) => {
    const sql = open({ user: await role('connection limit 1'), max: 1, ours: { retries: 0 } })
    await sql.cluster?.waitFor('replica')
    return read(sql)
  })

  scenario(
    'a listener takes the last connection that the role may have',
    'heard',
    async ({ open, role, id, write }) => {
      const sql = open({ user: await role('connection limit 2'), max: 1 })
      await write(sql)
      // A slow look-up keeps our own connection open for a while after it has been given up.
      void hosts
        .get(sql)
        ?.resolvers[0].cluster.nodes[0].control.run('select pg_sleep(0.6)')
        .catch(() => {})
      return new Promise((resolve, reject) =>
        sql.listen(id, resolve, () => sql.notify(id, 'heard').catch(reject)).catch(reject),
      )
    },
  )

  scenario('a BEGIN on the only connection that the role may have is left alone', [1, 0], async (setting) => {
    const { open, role, write, read } = setting
    const sql = open({ user: await role('connection limit 1'), max: 1, ours: { health: { interval: 0.05 } } })
    await read(sql)
    await sql`begin`
    await pause(500)
    await sql`set transaction isolation level repeatable read`
    await write(sql)
    await pause(6000)
    const inside = await read(sql)
    await sql`rollback`
    return [inside, await read(sql)]
  })

  // PgBouncer hands a server on at the answer to an earlier statement, even if it is still parsing the next.
  for (const [how, within] of Object.entries({
    'under a time budget': (sql, run) => (sql.with ? sql.with({ timeout: 30 }, () => run(sql)) : run(sql)),
    'under settings': (sql, run) => (sql.with ? sql.with({ settings: { 'a.b': 1 } }, () => run(sql)) : run(sql)),
    'on a reserved connection': (sql, run) => sql.reserve().then((held) => run(held).finally(held.release)),
    'on a new connection': (sql, run) => run(sql),
  })) {
    scenario(
      `a write that is slow to be parsed goes through PgBouncer ${how}`,
      1,
      async ({ open, poolers, cluster, id }) => {
        const { admin } = cluster.primary
        await admin.unsafe(`create table ${id} (n int); grant all on ${id} to public`)
        const sql = open({ via: await poolers({}), prepare: false })
        let written: Promise<unknown>
        await admin.begin(async (locker) => {
          await locker`lock table ${locker(id)}`
          written = within(sql, async (on) => (await on`insert into ${on(id)} values (${'1'})`).count)
          await until(async () => (await locker`select from pg_locks where relation = ${id}::regclass`).length > 1)
        })
        return Promise.race([written, pause(15_000, 'no answer', { ref: false })])
      },
      hasPgBouncer,
    )
  }

  for (const max of [1, 3]) {
    scenario(
      `PgBouncer in session mode has as many connections as a pool of ${max}`,
      2 * max + 1,
      async (setting) => {
        const { open, poolers, write, read } = setting
        const sql = open({ via: await poolers({ pool_mode: 'session', default_pool_size: max }), max })
        await read(sql)
        await transactionsAtOnce(sql, max, setting)
        await pause(PROBE_ROUND)
        await write(sql)
        await transactionsAtOnce(sql, max, setting)
        await untilOffloading(sql)
        return read(sql)
      },
      hasPgBouncer,
    )
  }

  scenario(
    'two clients share all of a PgBouncer in session mode',
    2,
    async ({ open, poolers, write, stored }) => {
      const via = await poolers({ pool_mode: 'session', default_pool_size: 2 })
      const meet = barrier(2)
      await times(2, () => open({ via, max: 1 }).begin((tx) => write(tx).then(meet)))
      return stored()
    },
    hasPgBouncer,
  )

  scenario('ten abandoned clients with an idle_timeout keep no connection', 0, async (setting) => {
    const { open, primary, replica, write, read } = setting
    await times(10, () => {
      const sql = open({ idle_timeout: 1 })
      return write(sql).then(() => read(sql))
    })
    const left = () => primary.connections() + replica.connections()
    // A client without an idle_timeout would probe for 30 s.
    await until(() => left() === 0, 20).catch(() => {})
    return left()
  })

  scenario('a write outlasts idle_timeout while it waits for the primary', 1, async ({ open, primary, write }) => {
    primary.holdNew()
    return (await Promise.all([write(open({ idle_timeout: 0.2 })), pause(3000).then(primary.admit)]))[0]
  })

  scenario('a password that was wrong is put right', ['28P01', 1, 1], async ({ open, write, read }) => {
    let password = 'wrong'
    const sql = open({ password: () => password })
    const refused = await outcomeOf(write(sql))
    await pause(3000)
    password = LOGIN.password
    const after = [await write(sql), await read(sql)]
    await untilOffloading(sql)
    return [refused, ...after]
  })

  scenario("end() is called while a replica's password function is pending", 'ended', async (setting) => {
    const late = pause(2000, LOGIN.password)
    const sql = setting.open({ ours: { replicas: [{ url: setting.replica.url, password: () => late }] } })
    await setting.write(sql)
    await sql.end()
    await late
    await until(() => setting.replica.connections() === 0)
    return 'ended'
  })
}
