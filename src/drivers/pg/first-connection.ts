import { isOutage } from '../../base/driver/faults.js'
import { codeOf } from '../../base/errors.js'
import { clearTimeout, jitteredBackoff, runningTime, setTimeout } from '../../base/time.js'
import type { Resolver } from '../../client/resolver.js'
import type { Node } from '../../cluster/node.js'
import { primaryPatience, replicaPatience } from '../../cluster/patience.js'
import { connectionError, terminated } from './adapter/errors.js'
import type { PgModule } from './adapter/internals.js'
import { SharedBackend } from './adapter/shared-backend.js'
import type { ClientLogin } from './client-login.js'
import type { OwnConnection } from './own-connection.js'

/** Beyond a probe's time-out, for the first answers after the monitor wakes. In milliseconds, as are the next two. */
const PROBE_MARGIN = 1000
const FIRST_RETRY_DELAY = 50
const LONGEST_RETRY_DELAY = 1000

/** The resolvers that have had an answer from some node. For them, no answer means an outage and not a wrong address. */
const reached = new WeakSet<Resolver>()

/** A primary that turns the probe away counts as up, on an assumed description. */
const hasAnswered = ({ health, description }: Node): boolean => health === 'up' && !description?.assumed
const isJudged = ({ health, slow }: Node): boolean => health === 'up' || (health === 'down' && slow === null)

/**
 * What `client.connect` does: it connects the client to the current primary. With the primary away it resolves
 * without a connection, provided that another node answers. Where none does, it rejects with pg's error for the primary:
 * at once if no node ever has, and otherwise after `failover_timeout`.
 */
export async function connectToCluster(
  resolver: Resolver,
  own: OwnConnection,
  /** `connectionTimeoutMillis`, or 0. */
  timeout: number,
  ending: AbortSignal,
): Promise<void> {
  const { cluster } = resolver
  if (!cluster.isMonitored) return void (await own.open(cluster.nodes[0] as Node))
  const late = new AbortController()
  let timer: NodeJS.Timeout | undefined
  const timedOut = new Promise<void>((resolve, reject) => {
    const expire = (): void => {
      const error = connectionError('CONNECT_TIMEOUT')
      late.abort()
      own.close(error)
      if (cluster.readers.length > 0) resolve()
      else reject(error)
    }
    if (timeout) timer = setTimeout(expire, timeout)
  })
  const stop = AbortSignal.any([ending, late.signal])
  await Promise.race([timedOut, keepTrying(resolver, own, stop)]).finally(() => clearTimeout(timer))
}

async function keepTrying(resolver: Resolver, own: OwnConnection, stop: AbortSignal): Promise<void> {
  const { cluster, monitor, waiter, policy } = resolver
  const deadline = runningTime() + policy.failover_timeout * 1000
  for (let tries = 0; ; tries++) {
    await untilNodesAreKnown(resolver, deadline, stop)
    if (stop.aborted) return
    const [primary] = cluster.writers
    if (primary === undefined) {
      // A node that is only slow to answer its probe may still answer a query.
      if (cluster.nodes.length === 0 || cluster.nodes.some(({ health }) => health !== 'down')) return
      throw (cluster.nodes.find(({ role }) => role === 'primary') ?? cluster.nodes[0])?.failure
    }
    try {
      return await untilOpenOrLost(resolver, own, primary)
    } catch (error) {
      if (stop.aborted || !isOutage(error)) throw error
      monitor.onConnectionLoss(primary, null, error, false)
      if (cluster.readers.length > 0) return
      if (!reached.has(resolver) || runningTime() >= deadline) throw error
      await waiter.when(() => false, jitteredBackoff(tries, FIRST_RETRY_DELAY, LONGEST_RETRY_DELAY), stop)
    }
  }
}

async function untilNodesAreKnown(resolver: Resolver, deadline: number, stop: AbortSignal): Promise<void> {
  const { cluster, monitor, waiter, policy } = resolver
  const canGoOn = (): boolean => cluster.writers.length > 0 || (cluster.isSettled && cluster.nodes.some(hasAnswered))
  const haveAllFailed = (): boolean =>
    cluster.nodes.length > 0 && cluster.nodes.every(isJudged) && !cluster.nodes.some(hasAnswered)
  const patience = (): number =>
    Math.max(
      policy.health.timeout * 1000 + PROBE_MARGIN,
      primaryPatience(cluster, policy),
      replicaPatience(cluster, policy),
    )
  monitor.wake()
  if (reached.has(resolver)) await waiter.when(canGoOn, deadline - runningTime(), stop)
  else await waiter.when(() => canGoOn() || haveAllFailed(), patience, stop)
  if (cluster.nodes.some(hasAnswered)) reached.add(resolver)
}

/** A silent primary never refuses a login. Once the probes have found it out, reads need not wait for that login. */
function untilOpenOrLost({ cluster }: Resolver, own: OwnConnection, primary: Node): Promise<void> {
  return new Promise((resolve, reject) => {
    const stopWatching = cluster.onChange(() => {
      if (!cluster.writers.includes(primary) && cluster.readers.length > 0) resolve()
    })
    own
      .open(primary)
      .then(() => resolve(), reject)
      .finally(stopWatching)
  })
}

/**
 * For a client that could not log in to the primary. Its reads will use connections that other clients' passwords have
 * opened, so a replica has to accept its own first.
 */
export async function proveLogin(driver: PgModule, { cluster }: Resolver, login: ClientLogin): Promise<void> {
  const node = cluster.readers[0] ?? cluster.nodes.find(hasAnswered)
  if (node === undefined) return
  const backend = new SharedBackend(driver, login.settingsFor(node))
  try {
    await backend.open()
    login.onAccepted()
  } catch (error) {
    if (codeOf(error)?.startsWith('28') || /password|authentication/i.test((error as Error).message)) throw error
  } finally {
    void backend.close(true, terminated())
  }
}
