import type { Policy } from '../base/options/schema.js'
import type { Cluster } from './cluster.js'
import type { Node } from './node.js'

/** How long new work waits for nodes that are only late, in milliseconds. The limits are those that the driver alone would apply. */

/** Zero for a node that has answered or refused. */
function patienceWith(node: Node, { health }: Policy): number {
  const longest = health.abandon_after * 1000
  // Work that has waited this long for a slow node must not fail in the moment between its answer and its return to service.
  if (node.health === 'up') return node.clock.runningTime() < node.recoveredAt + health.timeout * 1000 ? longest : 0
  if (node.health === 'down' && node.slow === null) return 0
  if (node.slow) return Math.min(node.slow.patience, longest)
  return node.control?.hasLoggedIn ? longest : Math.min(node.spec.endpoint.limits.connectTimeout, longest)
}

const longestOf = (nodes: readonly Node[], policy: Policy): number =>
  Math.max(0, ...nodes.map((node) => patienceWith(node, policy)))

export function primaryPatience({ nodes, topology }: Cluster, policy: Policy): number {
  // A primary has answered, and is accepted as soon as the other nodes have been heard.
  if (topology.awaited.length > 0) return policy.health.abandon_after * 1000
  const known = topology.knownPrimary?.node
  const mayBePrimary = (node: Node): boolean => node.declared !== 'replica' && node.description?.standby !== true
  return longestOf(known ? [known] : nodes.filter(mayBePrimary), policy)
}

export function replicaPatience({ nodes }: Cluster, policy: Policy): number {
  return longestOf(
    nodes.filter(({ role }) => role === 'replica'),
    policy,
  )
}

/** The driver's `connect_timeout`, while no node has ever answered, refused or completed a login. */
export function firstConnectTimeout({ nodes }: Cluster, policy: Policy): number | null {
  const isUnheard = (node: Node): boolean =>
    node.description === null &&
    node.control?.hasLoggedIn !== true &&
    (node.slow ? node.slow.patience <= node.spec.endpoint.limits.connectTimeout : node.health === 'unknown')
  return nodes.length > 0 && nodes.every(isUnheard) ? longestOf(nodes, policy) : null
}
