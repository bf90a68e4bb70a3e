import { admits, LOW_PRIORITY_PATIENCE, type Load } from './admission.js'
import type { ClusterSnapshot, Fallback, Refusal, Selection, SelectionPolicy, SelectionRequest } from './snapshot.js'

/** Beyond a probe's time-out, for the first probes after the monitor wakes. */
const STARTUP_MARGIN = 1000
/** A read may be declined this often however short its wait is, since the next connection may reach another server. */
const FREE_DECLINES = 3

interface Situation<Node> {
  readonly request: SelectionRequest<Node>
  readonly cluster: ClusterSnapshot<Node>
  readonly policy: SelectionPolicy
}

/** Decides whether an operation uses a node, waits or fails. This function changes nothing: the dispatcher carries the decision out. */
export function selectServer<Node extends Load>(
  request: SelectionRequest<Node>,
  cluster: ClusterSnapshot<Node>,
  policy: SelectionPolicy,
): Selection<Node> {
  const situation = { request, cluster, policy }
  const { wants } = request
  if (typeof wants === 'object') return use(situation, [wants], null)
  if (!cluster.isSettled && wants !== 'ready-replica') return awaitProbes(situation)
  return wants === 'primary' ? selectPrimary(situation, null) : selectForRead(situation)
}

export function mayFallBack(request: SelectionRequest<unknown>, policy: SelectionPolicy): boolean {
  if (request.wants === 'ready-replica') return true
  return policy.fallback && !request.isLowPriority && request.isFallbackSafe
}

/** When a read that begins to wait for a replica now gives up. */
export function replayWaitDeadlineOf(
  { isLowPriority }: SelectionRequest<unknown>,
  policy: SelectionPolicy,
  time: number,
): number {
  // A low-priority read has no primary to turn to, and a replica that gets reads is at most `max_lag` behind.
  const lowPatience = isLowPriority ? Math.min(policy.max_lag * 1000, LOW_PRIORITY_PATIENCE) : 0
  return time + Math.max(policy.max_wait * 1000, lowPatience)
}

function selectForRead<Node extends Load>(situation: Situation<Node>): Selection<Node> {
  const { request, cluster, policy } = situation
  const { time, replicas } = cluster
  const isSplit = request.wants === 'ready-replica'
  const canFallBack = mayFallBack(request, policy)
  const isLastTry =
    canFallBack && policy.retries > 1 && request.retries >= policy.retries && cluster.primaries.length > 0
  const until = request.replayWaitDeadline || replayWaitDeadlineOf(request, policy, time)
  const mayCheck = isSplit ? request.declines === 0 : time < until || request.declines < FREE_DECLINES
  const claim = request.isLowPriority ? 'low' : 'normal'
  const avoidsQueues = canFallBack && (isSplit || request.hasIdleConnection) && cluster.primaries.length > 0

  const ready: Node[] = []
  const catchingUp: Node[] = []
  const unmeasured: Node[] = []
  let hasFullReplica = false
  for (const { node, readiness } of isLastTry ? [] : replicas) {
    if (readiness === 'behind' || (readiness === 'checkable' && !mayCheck)) continue
    if (!admits(node, claim, policy.max_in_flight)) hasFullReplica = true
    else if (readiness === 'catching-up') catchingUp.push(node)
    else if (readiness === 'unmeasured') unmeasured.push(node)
    else if (!avoidsQueues || node.inFlight < node.connections) ready.push(node)
  }

  if (ready.length > 0) return { kind: 'use-replica', nodes: ready }
  if (isSplit) return { kind: 'stay', fallback: fallbackOf(situation) }
  if (catchingUp.length === 0 && hasFullReplica)
    return awaitCapacity(
      situation,
      replicas.map(({ node }) => node),
    )
  if (catchingUp.length > 0 && time < until && !cluster.isReplayQueueFull)
    return { kind: 'wait', for: 'replay', nodes: catchingUp, until }
  // The time that the primary takes to answer is no replica's lag. A probe finds a silent primary out before this wait ends.
  const sampledBy = request.sampleWaitDeadline || Math.max(until, time + 2 * policy.health.timeout * 1000)
  if (unmeasured.length > 0 && time < sampledBy)
    return { kind: 'wait', for: 'sample', nodes: unmeasured, until: sampledBy }
  return selectWithoutReplica(situation)
}

function fallbackOf({ request, cluster }: Situation<unknown>): Fallback {
  if (request.hasFailed) return 'retry'
  const isOnlyBusy = cluster.replicas.every(({ readiness }) => readiness === 'fresh')
  return isOnlyBusy ? 'no-replica' : 'not-fresh'
}

function selectWithoutReplica<Node extends Load>(situation: Situation<Node>): Selection<Node> {
  const { request, cluster, policy } = situation
  const { replicas: stale, primaries } = cluster
  const isPrimaryLost = primaries.length === 0 && cluster.absence !== 'undecided'
  if (isPrimaryLost && policy.allow_stale && stale.length > 0) {
    const mostAdvanced = stale.reduce((best, replica) => (replica.lsn > best.lsn ? replica : best))
    return use(situation, [mostAdvanced.node], null)
  }
  if (mayFallBack(request, policy) || (cluster.hasOnlyPrimaries && policy.fallback))
    return selectPrimary(situation, fallbackOf(situation))
  const patience = Math.max(cluster.hasUndecidedNode ? policy.health.timeout * 1000 : 0, cluster.slowReplicaPatience)
  const wait = awaitTopology(situation, patience)
  if (wait) return wait
  return primaries.length === 0 && stale.length > 0 ? awaitPrimary(situation, 'not-fresh') : fail('no-replica')
}

function selectPrimary<Node extends Load>(situation: Situation<Node>, fallback: Fallback | null): Selection<Node> {
  const { request, cluster } = situation
  // A primary that answers probes and no query would otherwise be tried for ever.
  const isOutOfTime =
    request.hasFailed && request.waitingSince > 0 && cluster.time > request.waitingSince + primaryPatience(situation)
  if (cluster.primaries.length === 0 || (isOutOfTime && fallback === null)) return awaitPrimary(situation, fallback)
  return use(situation, cluster.primaries, fallback)
}

function use<Node extends Load>(
  situation: Situation<Node>,
  nodes: readonly Node[],
  fallback: Fallback | null,
): Selection<Node> {
  const usual = fallback ? 'fallback' : 'normal'
  const claim = situation.request.isLowPriority ? 'low' : usual
  const open = nodes.filter((node) => admits(node, claim, situation.policy.max_in_flight))
  return open.length > 0 ? { kind: 'use', nodes: open, fallback } : awaitCapacity(situation, nodes)
}

function awaitCapacity<Node>({ request, cluster, policy }: Situation<Node>, nodes: readonly Node[]): Selection<Node> {
  const until = request.capacityWaitDeadline || cluster.time + LOW_PRIORITY_PATIENCE
  const waits = policy.max_in_flight === Number.POSITIVE_INFINITY && cluster.time < until
  return waits ? { kind: 'wait', for: 'capacity', until } : fail('overloaded', nodes)
}

function awaitProbes<Node>(situation: Situation<Node>): Selection<Node> {
  const { cluster, policy } = situation
  if (cluster.connectTimeout !== null)
    return awaitTopology(situation, cluster.connectTimeout) ?? fail('connect-timeout')
  const patience = Math.max(primaryPatience(situation), policy.health.timeout * 1000 + STARTUP_MARGIN)
  return awaitTopology(situation, patience) ?? fail('no-answer')
}

function awaitPrimary<Node>(situation: Situation<Node>, fallback: Fallback | null): Selection<Node> {
  const { absence, connectTimeout } = situation.cluster
  if (absence === 'split-brain' || absence === 'login-refused') return fail(absence)
  if (connectTimeout !== null) return awaitProbes(situation)
  const wait = awaitTopology(situation, primaryPatience(situation))
  if (wait) return wait
  if (fallback === null) return fail('no-primary')
  return fail(fallback === 'not-fresh' ? 'unprovable' : 'no-node')
}

/** Null where the time is up. */
function awaitTopology<Node>({ request, cluster }: Situation<Node>, patience: number): Selection<Node> | null {
  const until = (request.waitingSince || cluster.time) + patience
  return cluster.time < until ? { kind: 'wait', for: 'topology', until } : null
}

function primaryPatience({ cluster, policy }: Situation<unknown>): number {
  return Math.max(policy.failover_timeout * 1000, cluster.slowPrimaryPatience)
}

function fail<Node>(cause: Refusal, nodes: readonly Node[] = []): Selection<Node> {
  return { kind: 'fail', cause, nodes }
}
