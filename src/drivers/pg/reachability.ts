import type { Resolver } from '../../client/resolver.js'
import type { Node } from '../../cluster/node.js'
import { primaryPatience, replicaPatience } from '../../cluster/patience.js'
import { Reservation } from '../../execution/lease/reservation.js'
import { OUTERMOST } from '../../execution/scope/scope.js'

/** Beyond a probe's time-out, for the first answers after the monitor wakes. */
const PROBE_MARGIN = 1000

const reached = new WeakSet<Resolver>()

/** A primary that turns the probe away counts as up, on an assumed description. */
const hasAnswered = ({ health, description }: Node): boolean => health === 'up' && !description?.assumed
const isJudged = ({ health, slow }: Node): boolean => health === 'up' || (health === 'down' && slow === null)

/**
 * What connecting means for a client that holds no connection: some node answers. Otherwise it rejects with pg's error
 * for the primary: at once where every node has refused from the start, and after `failover_timeout` in an outage.
 */
export async function reach(resolver: Resolver): Promise<void> {
  const { cluster, monitor, waiter, policy } = resolver
  if (!cluster.isMonitored) return logIn(resolver)
  const isReached = (): boolean => cluster.nodes.some(hasAnswered)
  monitor.wake()
  if (reached.has(resolver))
    await waiter.when(() => isReached() || cluster.writers.length > 0, policy.failover_timeout * 1000)
  else {
    const isKnown = (): boolean => isReached() || (cluster.nodes.length > 0 && cluster.nodes.every(isJudged))
    const patience = (): number =>
      Math.max(
        policy.health.timeout * 1000 + PROBE_MARGIN,
        primaryPatience(cluster, policy),
        replicaPatience(cluster, policy),
      )
    await waiter.when(isKnown, patience)
  }
  if (isReached()) reached.add(resolver)
  else if (cluster.writers.length > 0) await logIn(resolver)
  // A node that is only slow to answer its probe may still answer a query.
  else if (cluster.nodes.length > 0 && cluster.nodes.every(({ health }) => health === 'down'))
    throw (cluster.nodes.find(({ role }) => role === 'primary') ?? cluster.nodes[0])?.failure
}

async function logIn(resolver: Resolver): Promise<void> {
  const reservation = new Reservation(resolver, OUTERMOST, 'auto')
  reservation.start()
  await reservation.result
  reservation.release()
}
