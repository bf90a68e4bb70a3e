import { invalidOption, MAX_SECONDS } from '../base/options/schema.js'
import type { NodeView } from '../base/options/types.js'
import { keepingAlive } from '../base/time.js'
import type { Node } from '../cluster/node.js'
import { CRITERIA, type Criterion, nodesMeeting, statusOf } from '../cluster/status.js'
import { noPrimary, noReplica } from '../execution/dispatch/refusals.js'
import { checkOptions, SCOPE_RULES } from '../execution/scope/options.js'
import { createBalancer } from '../execution/selection/balancers.js'
import type { Resolver } from './resolver.js'
import type { ClusterView } from './types.js'

const WAIT_RULES = { timeout: SCOPE_RULES.timeout, signal: SCOPE_RULES.signal }

const views = new WeakMap<Resolver, ClusterView>()

/** What `sql.cluster` is. */
export function clusterViewOf(resolver: Resolver): ClusterView {
  const view = views.get(resolver) ?? createClusterView(resolver)
  views.set(resolver, view)
  return view
}

function createClusterView(resolver: Resolver): ClusterView {
  const { cluster, monitor, telemetry, policy, viewOf } = resolver
  const balance = createBalancer(typeof policy.balancer === 'string' ? policy.balancer : 'round-robin')

  function wake(): void {
    if (cluster.isMonitored) monitor.wake()
  }

  function meeting(criterion: Criterion): Node[] {
    if (!CRITERIA.includes(criterion)) throw invalidOption(`a criterion is one of ${CRITERIA.join(', ')}.`)
    wake()
    return nodesMeeting(criterion, cluster)
  }

  function pick(criterion: Criterion): NodeView | undefined {
    const nodes = meeting(criterion)
    return nodes.length > 0 ? viewOf(balance(nodes)) : undefined
  }

  async function probeAll(): Promise<void> {
    await resolver.waiter.whenSettled()
    monitor.wake()
    // The primary goes first, so that the replicas are measured against an LSN that they can have reached.
    await Promise.all(cluster.writers.map((node) => monitor.probe(node)))
    await Promise.all(
      cluster.nodes.filter((node) => !cluster.writers.includes(node)).map((node) => monitor.probe(node)),
    )
    if (!cluster.isMonitored) monitor.sleep()
  }

  return {
    pick,
    nodes: (criterion = 'alive') => meeting(criterion).map(viewOf),
    status(options) {
      if (options?.wake !== false) wake()
      return statusOf(cluster, telemetry)
    },
    report: () => telemetry.reads.report(),
    async ping() {
      await keepingAlive(probeAll())
      return statusOf(cluster, telemetry)
    },
    async waitFor(criterion, options = {}) {
      checkOptions('cluster.waitFor', options, WAIT_RULES)
      const { timeout = policy.failover_timeout, signal } = options
      // The one server of a plain client stands in for a replica, as it does for `sql.replica`.
      const wanted = criterion === 'replica' && !cluster.isMonitored ? 'prefer-replica' : criterion
      const isMet = (): boolean => meeting(wanted).some(({ health }) => health === 'up') && cluster.isSettled
      if (!cluster.isMonitored && !isMet()) monitor.wake()
      await resolver.waiter.when(isMet, Math.min(timeout, MAX_SECONDS) * 1000, signal)
      const node = isMet() ? pick(wanted) : undefined
      if (!cluster.isMonitored) monitor.sleep()
      if (node) return node
      signal?.throwIfAborted()
      if (resolver.lifecycle.isEnding) throw resolver.driver.connectionError('CONNECTION_ENDED')
      if (wanted !== 'replica')
        throw noPrimary(cluster, `no node was ${criterion} within ${timeout} s`, monitor.discovery?.failure)
      throw noReplica(
        cluster,
        ({ objection }) => objection ?? 'it is not ready',
        `None came within ${timeout} s.`,
        undefined,
      )
    },
    on(name, listener) {
      telemetry.on(name, listener)
      return this
    },
    off(name, listener) {
      telemetry.off(name, listener)
      return this
    },
  }
}
