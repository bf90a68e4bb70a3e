import { setTimeout as pause } from 'node:timers/promises'
import { beforeAll, test, vi } from 'vitest'
import { startPgBouncer } from '../harness/pgbouncer.js'
import { startRelay } from '../harness/relay.js'
import { LOGIN } from '../harness/server.js'
import { driver, ITEMS, postgres, recordingLogger, sharedCluster } from '../support/index.js'

/** Hundreds of connections are opened at once, and hashing their passwords would slow every scenario down. */
const CHEAP_LOGINS = "select set_config(name, '1', true) from pg_settings where name = 'scram_iterations'"

/** Whether this project runs the suite on node-postgres, through test/pg/shim. */
export const isOnPg = 'overBarePg' in postgres

let serial = 0

/** What one run of a scenario has to itself, on servers that all runs share. */
async function createSetting(cluster, ours, isOurs: boolean, onFinished) {
  const bare = ours.overBarePg ?? driver
  const id = `run_${++serial}`
  const ending = (thing, end) => {
    onFinished(() => end(thing))
    return thing
  }
  const [primary, replica] = await Promise.all(
    cluster.servers.map(async (server) => ending(await startRelay(server), (relay) => relay.close())),
  )
  return {
    id,
    isOurs,
    cluster,
    onFinished,
    /** Relays to the servers. */
    primary,
    replica,
    /** The bare driver on the primary, or ours on both nodes. `ours` has the options that the driver does not know. */
    open({ ours: own = {}, via = [primary, replica], ...options } = {}) {
      const shared = { onnotice: () => {}, connection: { application_name: id }, ...options }
      const replicas = via.slice(1).map(({ url }) => ({ url, name: 'replica' }))
      const sql = isOurs
        ? ours(via[0].url, { ...shared, replicas, logger: recordingLogger(), ...own })
        : bare(via[0].url, shared)
      return ending(sql, () => sql.end({ timeout: 0 }))
    },
    /** PgBouncer before each node. */
    poolers: (settings) =>
      Promise.all([primary, replica].map(async (to) => ending(await startPgBouncer(to, settings), (it) => it.close()))),
    /** A role of this run's own, with the ordinary role's rights and password. */
    async role(attributes = '') {
      await cluster.primary.admin.unsafe(
        `${CHEAP_LOGINS}; create role ${id} login password '${LOGIN.password}' ${attributes} in role ${LOGIN.user}`,
      )
      await cluster.caughtUp()
      return id
    },
    write: async (sql) => (await sql`insert into items (name) values (${id})`).count,
    read: async (sql) => (await sql`select count(*)::int from items where name = ${id}`)[0].count,
    /** How many of this run's writes the primary has. */
    stored: async () => (await cluster.primary.admin`select from items where name = ${id}`).length,
    backends: async (server) =>
      (await server.admin`select from pg_stat_activity where application_name ~ ${`\\m${id}$`}`).length,
  }
}

export type Setting = Awaited<ReturnType<typeof createSetting>>

/** A promise's value, or its error's code. */
export const outcomeOf = (promise) => Promise.resolve(promise).catch((error) => error.code ?? error.message)

/** The outcome, unless it takes longer than `seconds`. */
export const within = (seconds: number, promise) =>
  Promise.race([outcomeOf(promise), pause(seconds * 1000, 'too late', { ref: false })])

export const times = <T>(count: number, make: (index: number) => T) =>
  Promise.all(Array.from({ length: count }, (_, index) => make(index)))

/** Returns a function that makes `count` callers wait for each other. */
export function barrier(count: number) {
  let open: () => void
  const isOpen = new Promise<void>((resolve) => (open = resolve))
  return () => {
    if (--count === 0) open()
    return isOpen
  }
}

/**
 * Returns a function that adds a scenario. Each runs on the bare driver and on ours, and both must have the stated
 * outcome. Scenarios mostly wait, so many run side by side.
 */
export function differentialSuite(ours = postgres) {
  vi.setConfig({ maxConcurrency: 16 })
  const cluster = sharedCluster({ replicas: 1, schema: ITEMS, settings: { max_connections: 400 } })
  beforeAll(async () => {
    await cluster.primary.admin.unsafe(`${CHEAP_LOGINS}; alter role ${LOGIN.user} password '${LOGIN.password}'`)
    await cluster.caughtUp()
  })
  return (name: string, expected: unknown, run: (setting: Setting) => Promise<unknown>, runsHere = true) =>
    test.runIf(runsHere).concurrent(name, { timeout: 120_000 }, async ({ expect, onTestFinished }) => {
      const [onBare, onOurs] = await Promise.all(
        [false, true].map(async (isOurs) =>
          within(100, run(await createSetting(cluster, ours, isOurs, onTestFinished))),
        ),
      )
      expect({ bare: onBare, ours: onOurs }, JSON.stringify(onOurs)).toEqual({ bare: expected, ours: expected })
    })
}

export type Scenario = ReturnType<typeof differentialSuite>
