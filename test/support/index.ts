import driver from 'postgres'
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest'
import { hosts } from '../../src/client/host.js'
import { CLIENT_START } from '../../src/consistency/session.js'
import postgres from '../../src/index.js'
import { type Cluster, type ClusterOptions, startCluster } from '../harness/cluster.js'
import { startRelay } from '../harness/relay.js'
import { until } from '../harness/until.js'

export { driver, postgres, until }

export const isVersion4 = 'batch' in driver({ host: '127.0.0.1' })

export const ITEMS = 'create table items (id serial primary key, name text);'

const fromTemplate = (options: ClusterOptions) => startCluster({ template: process.env.CLUSTER_TEMPLATE, ...options })

/** One cluster for a whole file. Use it inside tests only. */
export function sharedCluster(options: ClusterOptions = {}): Cluster {
  let cluster: Cluster
  beforeAll(async () => {
    cluster = await fromTemplate(options)
  })
  afterAll(() => cluster?.stop())
  return new Proxy({} as Cluster, {
    get: (_, key) => (typeof cluster[key] === 'function' ? cluster[key].bind(cluster) : cluster[key]),
  })
}

/** A cluster for one test, which may do anything to it. */
export async function ownCluster(options: ClusterOptions = {}) {
  const cluster = await fromTemplate({ schema: ITEMS, ...options })
  onTestFinished(() => cluster.stop())
  return cluster
}

export async function relayTo(server: { port: number }) {
  const relay = await startRelay(server)
  onTestFinished(() => relay.close())
  return relay
}

export function closing<T extends { end(options: object): unknown }>(sql: T): T {
  onTestFinished(async () => void (await sql.end({ timeout: 0 })))
  return sql
}

/** A resolver client that ends with the test. Its nodes have the servers' names. */
export function connect(cluster, options = {}) {
  const named = ({ url, name }) => ({ url, name })
  const nodes = { primary: named(cluster.primary), replicas: cluster.replicas.map(named) }
  return closing(postgres({ ...nodes, onnotice: () => {}, ...options }))
}

/** The port of the server that answers a read. */
export async function portOf(sql): Promise<number> {
  return (await sql`select inet_server_port() as port`)[0].port
}

export async function isOnReplica(sql): Promise<boolean> {
  return (await sql`select pg_is_in_recovery() as standby`)[0].standby
}

/** How many of some reads, one after another, each port answers. */
export async function spread(sql, reads = 20) {
  const counts: Record<number, number> = {}
  for (let read = 0; read < reads; read++) {
    const port = await portOf(sql)
    counts[port] = (counts[port] ?? 0) + 1
  }
  return counts
}

/**
 * A new client uses a replica only once it has seen all earlier commits there, which on a busy machine takes more than one
 * probe. A replica that a test holds back is given up on after a second.
 */
export async function everyNodeUp(sql) {
  await until(() => sql.cluster.status().healthy)
  const firstRead = { operationTime: CLIENT_START, session: null }
  const isReady = ({ cluster, freshness }) =>
    cluster.readers.every((node) => ['fresh', 'checkable'].includes(freshness.readiness(node, firstRead, false)))
  const areAllReady = () => hosts.get(sql)?.resolvers.every(isReady) ?? true
  await until(() => areAllReady() || sql.cluster.ping().then(areAllReady), 1).catch(() => {})
}

export const nodeStatus = (sql, name: string) => sql.cluster.status().nodes.find((node) => node.name === name)

export const errorOf = (promise) =>
  Promise.resolve(promise).then(
    () => Promise.reject(new Error('it did not reject')),
    (error) => error,
  )

export function recordingLogger() {
  const lines: { level: string; message: string; [field: string]: unknown }[] = []
  const at = (level: string) => (fields, message) => void lines.push({ ...fields, level, message })
  return { lines, debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') }
}

export function recordEvents(sql, ...names: string[]) {
  const events = []
  for (const name of names) sql.cluster.on(name, (event) => events.push({ event: name, ...event }))
  return events
}

/** The backends that are running a statement with this text. */
export function backendsRunning(server, text: string) {
  return server.admin`
    select pid from pg_stat_activity where state = 'active' and pid <> pg_backend_pid() and strpos(query, ${text}) > 0`
}

export const untilRunning = (server, text: string, count = 1) =>
  until(async () => (await backendsRunning(server, text)).length >= count)

export const untilNotRunning = (server, text: string) =>
  until(async () => (await backendsRunning(server, text)).length === 0, 5)

/** Callers that repeat an operation until they are stopped, or for a minute at most. */
export function startLoad(operation: (caller: number) => Promise<unknown>, callers = 8) {
  const load = { done: 0, slowest: 0, errors: [], stop, progress }
  let endAt = performance.now() + 60_000
  const running = Array.from({ length: callers }, async (_, caller) => {
    for (let start = performance.now(); start < endAt && load.errors.length < 1000; start = performance.now()) {
      await operation(caller).catch((error) => load.errors.push(error))
      load.slowest = Math.max(load.slowest, (performance.now() - start) / 1000)
      load.done++
    }
  })
  async function stop() {
    endAt = 0
    await Promise.all(running)
  }
  function progress(operations = 100) {
    const goal = load.done + operations
    return until(() => load.done >= goal, 45)
  }
  onTestFinished(stop)
  return load
}

/** Keeps the process from reading its sockets, as heavy synchronous work does. */
export function blockFor(milliseconds: number) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds)
}

/** With `max: 1`, also shows that the primary's one connection is free. */
export async function expectNoOpenTransaction(sql) {
  expect(await sql.primary`select now() = statement_timestamp() as fresh`.simple()).toEqual([{ fresh: true }])
}

export const untilNothingInFlight = (sql) =>
  until(() => sql.cluster.status().nodes.every(({ inFlight }) => inFlight === 0))
