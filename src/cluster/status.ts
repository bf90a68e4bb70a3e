import { isFull } from '../base/driver/faults.js'
import { summarize } from '../base/errors.js'
import type { ClusterStatus, NodeStatus } from '../base/telemetry/events.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import type { Cluster } from './cluster.js'
import type { Node } from './node.js'

export type Criterion = 'alive' | 'primary' | 'replica' | 'prefer-primary' | 'prefer-replica'

export const CRITERIA: readonly Criterion[] = ['alive', 'primary', 'replica', 'prefer-primary', 'prefer-replica']

/** While a probe is under way, what was known before it still counts. A plain client's node is up until shown not to be. */
function isAlive(node: Node, cluster: Cluster): boolean {
  if (node.health !== 'unknown') return node.health === 'up' && !node.description?.assumed
  return node.failure === null && (node.description !== null || !cluster.isMonitored)
}

function nodeStatus(node: Node, cluster: Cluster): NodeStatus {
  return {
    name: node.name,
    role: node.role,
    alive: isAlive(node, cluster),
    lag: node.lag,
    latency: node.latency,
    inFlight: node.inFlight,
    error: node.failure === null ? node.objection : summarize(node.failure),
    positions:
      node.serverType === 'mirror' ||
      node.freshnessProof === 'position' ||
      cluster.replication.measuresSubscriber(node) ||
      (node === cluster.topology.knownPrimary?.node && cluster.replication.isMeasurable(node)),
    drained: node.isDrained,
  }
}

export function statusOf(cluster: Cluster, telemetry: Telemetry): ClusterStatus {
  const nodes = cluster.nodes.map((node) => nodeStatus(node, cluster))
  const { announcer } = cluster
  const hasPrimary = cluster.nodes.some(({ serverType }) => serverType === 'primary')
  return {
    healthy: hasPrimary && nodes.every(({ alive, error }) => alive && error === null),
    hasPrimary: cluster.isMonitored ? announcer.hasPrimary : nodes.some(({ alive }) => alive),
    splitBrain: announcer.splitBrain.length > 0,
    failovers: announcer.failovers,
    writeLog: telemetry.writeLogStatus(),
    nodes,
    primaryReads: { ...telemetry.primaryReads },
  }
}

/** Whether work of this kind would find a node now. */
export function hasNodeFor(work: 'reads' | 'writes', cluster: Cluster, readsMayFallBack: boolean): boolean {
  // A primary that refuses the login is kept as a writer, so that writes get the driver's own error.
  const works = ({ health, description, failure }: Node): boolean =>
    health === 'up' && (!description?.assumed || isFull(failure))
  if (work === 'reads' && cluster.readers.some(works)) return true
  return (work === 'writes' || readsMayFallBack) && cluster.writers.some(works)
}

export function nodesMeeting(criterion: Criterion, cluster: Cluster): Node[] {
  const alive = cluster.nodes.filter((node) => isAlive(node, cluster))
  if (criterion === 'alive') return alive
  const usable = alive.filter(({ objection }) => objection === null)
  const primaries = usable.filter(({ serverType }) => serverType === 'primary')
  const replicas = usable.filter(({ serverType }) => serverType !== 'primary')
  const [wanted, other] = criterion.endsWith('primary') ? [primaries, replicas] : [replicas, primaries]
  return wanted.length === 0 && criterion.startsWith('prefer') ? other : wanted
}
