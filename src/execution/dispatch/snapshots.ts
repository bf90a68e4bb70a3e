import { isFull, isOutage, isServerError } from '../../base/driver/faults.js'
import type { Policy } from '../../base/options/schema.js'
import { now, runningTime } from '../../base/time.js'
import { letsThrough } from '../../cluster/breaker.js'
import type { Cluster } from '../../cluster/cluster.js'
import type { Node } from '../../cluster/node.js'
import { firstConnectTimeout, primaryPatience, replicaPatience } from '../../cluster/patience.js'
import type { Freshness } from '../../consistency/freshness.js'
import type { PoolState } from '../../session/pool-state.js'
import type { ClusterSnapshot } from '../selection/snapshot.js'
import type { Placement } from './placement.js'

export interface SnapshotParts {
  readonly cluster: Cluster
  readonly freshness: Freshness
  readonly state: PoolState
  readonly policy: Policy
}

/** The cluster as an operation sees it now. `replicas` are those that it has no reason to avoid. */
export function snapshotFor(
  { cluster, freshness, state, policy }: SnapshotParts,
  operation: Placement,
  replicas: readonly Node[],
  mayFallBack: boolean,
  isReplayQueueFull: boolean,
): ClusterSnapshot<Node> {
  const { nodes } = cluster
  const { requirement } = operation
  const time = runningTime()
  const usable = replicas.filter((node) => letsThrough(node.breaker, node.inFlight, now()))
  return {
    time,
    isSettled: cluster.isSettled,
    primaries: primariesFor(operation, cluster, state),
    replicas: requirement
      ? usable.map((node) => ({
          node,
          readiness: freshness.readiness(node, requirement, !mayFallBack),
          lsn: node.replay.lsn ?? 0,
        }))
      : [],
    absence: absenceOf(cluster),
    slowPrimaryPatience: primaryPatience(cluster, policy),
    slowReplicaPatience: requirement && !mayFallBack ? replicaPatience(cluster, policy) : 0,
    connectTimeout: firstConnectTimeout(cluster, policy),
    hasUndecidedNode: nodes.some(
      ({ health, serverType }) => health === 'unknown' || health === 'suspect' || serverType === 'unconfirmed',
    ),
    hasOnlyPrimaries:
      nodes.length > 0 && nodes.every(({ serverType }) => serverType === 'primary' || serverType === 'mirror'),
    isReplayQueueFull,
  }
}

/** Of several primaries, only the one that took a write is sure to have it, and only one has the session's state. */
function primariesFor(operation: Placement, { writers, topology }: Cluster, state: PoolState): readonly Node[] {
  // A transaction that was opened by hand may hold the very connection that the probe is queueing for.
  const known = topology.knownPrimary?.node
  if (state.isInTransaction && known?.slow) return [known]
  if (writers.length < 2) return writers
  if (state.isSingle || state.pin !== null || operation.needsFirstPrimary) return writers.slice(0, 1)
  const writer = operation.requirement?.operationTime.writer
  return writer && writers.includes(writer) ? [writer] : writers
}

function absenceOf({ nodes, topology }: Cluster): ClusterSnapshot<Node>['absence'] {
  if (topology.splitBrain.length > 0) return 'split-brain'
  if (nodes.length > 0 && nodes.every(({ health, failure }) => health === 'down' && isLoginFailure(failure)))
    return 'login-refused'
  return topology.knownPrimary?.node.health === 'suspect' || topology.awaited.length > 0 ? 'undecided' : 'lost'
}

function isLoginFailure(error: unknown): boolean {
  return isServerError(error) && !isOutage(error) && !isFull(error)
}
