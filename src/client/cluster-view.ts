import { ignore } from '../base/errors.js'
import { invalidOption, MAX_SECONDS } from '../base/options/schema.js'
import type { NodeView } from '../base/options/types.js'
import { keepingAlive } from '../base/time.js'
import type { Node } from '../cluster/node.js'
import { CRITERIA, type Criterion, hasNodeFor, nodesMeeting, statusOf } from '../cluster/status.js'
import { noPrimary, noReplica } from '../execution/dispatch/refusals.js'
import { checkOptions, SCOPE_RULES } from '../execution/scope/options.js'
import { createBalancer } from '../execution/selection/balancers.js'
import type { Resolver } from './resolver.js'
import type { ClusterView } from './types.js'

const WAIT_RULES = { timeout: SCOPE_RULES.timeout, signal: SCOPE_RULES.signal }

/** How long `canServe` waits for probes that are under way, in milliseconds. */
const PROBE_PATIENCE = 1000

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

  function nodeNamed(method: string, name: string): Node | undefined {
    const node = cluster.nodes.find((node) => node.name === name)
    // A plain client has no replica to drain. POSTGRES_RESOLVER_DISABLED makes one out of any configuration.
    if (node || !cluster.isMonitored) return node
    throw invalidOption(
      `cluster.${method} takes the name of a node: ${cluster.nodes.map(({ name }) => name).join(', ')}.`,
    )
  }

  async function drain(name: string): Promise<void> {
    if (cluster.nodes.length === 0) await resolver.waiter.whenSettled()
    const node = nodeNamed('drain', name)
    if (node === undefined) return
    if (node.role === 'primary') throw invalidOption(`${name} is the primary, and only a replica can be drained.`)
    resolver.nodeList.setDrained(name, true)
    cluster.update()
    node.pools.recall()

    let resolve: () => void = ignore
    const drained = new Promise<void>((settle) => {
      resolve = settle
    })
    // A node that is restored or promoted gets new work, and might never be empty.
    const stopWatching = cluster.onChange(() => (!node.isDrained || node.role === 'primary') && resolve())
    const stopWaiting = node.pools.onceEmpty(resolve)
    await drained
    stopWatching()
    stopWaiting()
  }

  function restore(name: string): void {
    resolver.nodeList.setDrained(name, false)
    nodeNamed('restore', name)
    cluster.update()
  }

  async function canServe(work: 'reads' | 'writes' = 'reads'): Promise<boolean> {
    if (work !== 'reads' && work !== 'writes') throw invalidOption("cluster.canServe takes 'reads' or 'writes'.")
    if (resolver.lifecycle.isEnding) return false
    const isServed = (): boolean => hasNodeFor(work, cluster, policy.fallback || !cluster.isMonitored)
    const isUndecided = (): boolean =>
      !cluster.isSettled ||
      cluster.topology.awaited.length > 0 ||
      cluster.nodes.some(({ health }) => health === 'suspect' || health === 'unknown')
    wake()
    if (cluster.isMonitored) await resolver.waiter.when(() => isServed() || !isUndecided(), PROBE_PATIENCE)
    else await keepingAlive(probeAll())
    return isServed()
  }

  return {
    drain,
    restore,
    canServe,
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
