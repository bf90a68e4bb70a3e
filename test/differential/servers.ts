import { setTimeout as pause } from 'node:timers/promises'
import { hasPgBouncer } from '../harness/pgbouncer.js'
import { LOGIN } from '../harness/server.js'
import { type Scenario, type Setting, times } from './compare.js'

/** Writes and reads for a few rounds of probes. Gives the number of reads that saw what they should. */
async function steadyUse(sql, { write, read }: Setting) {
  let right = 0
  for (let round = 1; round <= 6; round++) {
    await write(sql)
    right += Number((await read(sql)) === round)
    await pause(400)
  }
  return right
}

/** Servers and poolers that serve the application, and are hard on connections of our own. */
export function serverScenarios(scenario: Scenario) {
  scenario(
    'PgBouncer in statement mode allows no transaction',
    6,
    async (setting) =>
      steadyUse(setting.open({ via: await setting.poolers({ pool_mode: 'statement' }), prepare: false }), setting),
    hasPgBouncer,
  )

  scenario(
    'PgBouncer takes no more clients than the pool has connections',
    6,
    async (setting) =>
      steadyUse(setting.open({ via: await setting.poolers({ max_client_conn: 1 }), max: 1, prepare: false }), setting),
    hasPgBouncer,
  )

  scenario(
    "a transaction of 6 s outlasts the probe's place in PgBouncer's queue",
    2,
    async ({ open, poolers, write, stored }) => {
      const via = await poolers({ default_pool_size: 1, query_wait_timeout: 3 })
      const sql = open({ via, max: 1, prepare: false })
      await sql.begin((tx) => write(tx).then(() => tx`select pg_sleep(6)`))
      await write(sql)
      return stored()
    },
    hasPgBouncer,
  )

  scenario('the password is changed, and only the open connection goes on working', 7, async (setting) => {
    const { open, role, cluster, read } = setting
    const user = await role()
    const sql = open({ user, max: 1 })
    const [{ pid }] = await sql.begin((tx) => tx`select pg_backend_pid() as pid`)
    await cluster.primary.admin.unsafe(`alter role ${user} password null`)
    await cluster.caughtUp()
    for (const { admin } of cluster.servers)
      await admin`select pg_terminate_backend(pid) from pg_stat_activity where usename = ${user} and pid <> ${pid}`
    return (await read(sql)) + 1 + (await steadyUse(sql, setting))
  })

  scenario('the password function fails for a while, once the pool is open', 6, async (setting) => {
    let isBroken = false
    const password = () => (isBroken ? Promise.reject(new Error('no token')) : LOGIN.password)
    const sql = setting.open({ password, max: 1 })
    const [{ pid }] = await sql.begin((tx) => tx`select pg_backend_pid() as pid`)
    isBroken = true
    for (const { admin } of setting.cluster.servers)
      await admin`
        select pg_terminate_backend(pid) from pg_stat_activity where application_name like ${`%${setting.id}`} and pid <> ${pid}`
    return steadyUse(sql, setting)
  })

  scenario('a migration holds a lock on a view and its table for 4 s', [0, 1], async ({ open, id, write }) => {
    const sql = open()
    const [table, view] = [sql(id), sql(`${id}_view`)]
    await sql`create table ${table} (n int)`
    await sql`create view ${view} as select * from ${table}`
    let waiting: Promise<{ count: number }>
    const written = await sql.begin(async (tx) => {
      await tx`lock table ${view}`
      waiting = sql`delete from ${view} where n = 1`.execute()
      await pause(4000)
      return write(sql)
    })
    return [(await waiting).count, written]
  })

  scenario('writes keep their order on the only connection that the role may have', true, async (setting) => {
    const sql = setting.open({ user: await setting.role('connection limit 1'), max: 1 })
    const ids = await times(20, async () => (await sql`insert into items default values returning id`)[0].id)
    return ids.every((id, index) => index === 0 || id > ids[index - 1])
  })

  scenario('twelve callers share as many connections as the role may have', 60, async (setting) => {
    const { open, role, write, read, stored } = setting
    const sql = open({ user: await role('connection limit 3'), max: 3 })
    await times(12, async (caller) => {
      for (let round = 0; round < 5; round++) {
        await (caller % 2 ? sql.begin(write) : write(sql))
        await Promise.all([read(sql), pause(300)])
      }
    })
    return stored()
  })

  scenario('a check of our own runs where the role may have one connection', 6, async (setting) => {
    const health = { check: async (probe) => void (await probe`select 1`) }
    return steadyUse(
      setting.open({ user: await setting.role('connection limit 1'), max: 1, ours: { health } }),
      setting,
    )
  })
}
