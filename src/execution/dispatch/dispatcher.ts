import type { Policy } from '../../base/options/schema.js'
import { now, queueMicrotask, runningTime } from '../../base/time.js'
import type { Node } from '../../cluster/node.js'
import type { ReadRequirement } from '../../consistency/freshness.js'
import { freshnessDeadline, mayFallBack, selectServer } from '../selection/select-server.js'
import type { Selection } from '../selection/snapshot.js'
import type { NodeBalancer } from './balancer.js'
import type { Lifecycle } from './lifecycle.js'
import type { Placement } from './placement.js'
import { queueFull, type RefusalParts, refusalError } from './refusals.js'
import { type SnapshotParts, snapshotFor } from './snapshots.js'
import { WaitQueue } from './wait-queue.js'

export interface DispatcherParts extends SnapshotParts, RefusalParts {
  readonly policy: Policy
  readonly lifecycle: Lifecycle
}

/** Asks `selectServer` where an operation goes, and carries that out. Operations with no node yet wait here. */
export class Dispatcher {
  private readonly queues = { topology: new WaitQueue(), replay: new WaitQueue(), share: new WaitQueue() }

  private readonly balanceReads: NodeBalancer
  /** For when the first pick will not do. Sharing the first one's turn would favour the replica after it. */
  private readonly balanceAgain: NodeBalancer
  private readonly balanceWrites: NodeBalancer

  constructor(
    private readonly parts: DispatcherParts,
    createBalancer: () => NodeBalancer,
  ) {
    this.balanceReads = createBalancer()
    this.balanceAgain = createBalancer()
    this.balanceWrites = createBalancer()
  }

  onClusterChange(): void {
    this.queues.topology.wake()
    this.queues.replay.wake()
    this.queues.share.wakeUntilBlocked()
  }

  onReplayProgress(): void {
    this.queues.replay.wake()
  }

  onLowPriorityLeft(): void {
    const { share } = this.queues
    if (!share.isEmpty) queueMicrotask(() => share.wakeUntilBlocked())
  }

  wakeAll(): void {
    for (const queue of Object.values(this.queues)) queue.wake()
  }

  place(operation: Placement): void {
    const { lifecycle, driver } = this.parts
    const { requirement } = operation
    operation.check = null
    if (lifecycle.isDestroyed) operation.fail(driver.connectionError('CONNECTION_DESTROYED'))
    else if (requirement === null || typeof operation.target === 'object') this.placeOnPrimaryOrNode(operation)
    else if (operation.isWithheld) this.placeWithheld(operation, requirement)
    else this.placeOnReplica(operation, requirement)
  }

  /** Whether a read could be answered without waiting for `node`. */
  hasAlternative(operation: Placement, node: Node): boolean {
    const { cluster, freshness, policy } = this.parts
    const { requirement } = operation
    if (requirement === null || operation.isWithheld) return false
    const replicas = cluster.readers.filter((other) => other !== node && mayTry(operation, other))
    if (!mayFallBack(operation, policy)) return replicas.length > 0
    return (
      cluster.writers.some((other) => other !== node) || replicas.some((other) => freshness.isFresh(other, requirement))
    )
  }

  /** Like `placeOnReplica`, it builds no snapshot where `selectServer` could only give the obvious answer. */
  private placeOnPrimaryOrNode(operation: Placement): void {
    const { writers } = this.parts.cluster
    const primary = writers.length === 1 && typeof operation.target === 'string' ? writers[0] : undefined
    operation.fallback = null
    if (primary && this.isOrdinary(operation, primary)) operation.runOn(primary)
    else this.select(operation, [], null)
  }

  private placeOnReplica(operation: Placement, requirement: ReadRequirement): void {
    const { cluster, freshness } = this.parts
    const isChoosy = operation.hasFailed || operation.verdict?.mayWrite
    const replicas = isChoosy ? cluster.readers.filter((node) => mayTry(operation, node)) : cluster.readers
    const chosen = operation.awaited ?? requirement.session?.state.home
    const first = chosen ?? (replicas.length > 0 ? this.balanceReads(replicas) : null)
    const isReady =
      first !== null &&
      (!chosen || replicas.includes(first)) &&
      first.breaker.state === 'closed' &&
      this.isOrdinary(operation, first) &&
      freshness.isFresh(first, requirement)
    if (isReady) this.runOnReplica(operation, first, requirement, !first.address.isPooled)
    else this.select(operation, replicas, first)
  }

  /** The replicas are followed as if it used them, so that its reason tells whether one would have done. */
  private placeWithheld(operation: Placement, requirement: ReadRequirement): void {
    const { cluster, freshness } = this.parts
    const wouldDo = cluster.readers.some((node) => freshness.readiness(node, requirement, false, now()) !== 'behind')
    for (const node of cluster.readers) freshness.revisit(node, requirement)
    const otherwise = cluster.readers.length > 0 ? 'not-fresh' : 'no-replica'
    operation.withheldAs = wouldDo ? 'offload' : otherwise
    this.placeOnPrimaryOrNode(operation)
  }

  private isOrdinary(operation: Placement, node: Node): boolean {
    return !operation.hasFailed && !operation.isLowPriority && node.inFlight < this.parts.policy.max_in_flight
  }

  private select(operation: Placement, replicas: readonly Node[], preferred: Node | null): void {
    const { parts } = this
    const { requirement } = operation
    const cluster = snapshotFor(
      parts,
      operation,
      replicas,
      mayFallBack(operation, parts.policy),
      this.queues.replay.isFull,
    )
    const selection = selectServer<Node>(operation, cluster, parts.policy)
    const candidates = cluster.replicas.map(({ node }) => node)
    const pickReplica = (nodes: readonly Node[]): Node =>
      preferred && nodes.includes(preferred) ? preferred : this.balanceAgain(nodes)

    if (requirement && selection.kind === 'wait' && selection.for === 'replay') {
      operation.awaited = pickReplica(selection.nodes)
      parts.freshness.pursue(operation.awaited, requirement)
    } else if (requirement && preferred && candidates.includes(preferred))
      parts.freshness.revisit(preferred, requirement)

    if (selection.kind === 'wait') this.wait(operation, selection, cluster.time)
    else if (selection.kind === 'fail') operation.fail(refusalError(parts, selection, operation, candidates))
    else if (selection.kind === 'use') {
      const { nodes, fallback } = selection
      operation.fallback = fallback
      operation.runOn(nodes.length > 1 ? this.balanceWrites(nodes) : (nodes[0] as Node))
    } else this.runOnReplica(operation, pickReplica(selection.nodes), requirement as ReadRequirement)
  }

  private runOnReplica(operation: Placement, node: Node, requirement: ReadRequirement, isProven = false): void {
    requirement.session?.state.settleAt(node)
    operation.fallback = null
    if (!isProven) operation.check = this.parts.freshness.checkFor(node, requirement, operation.isStreamed)
    if (operation.check)
      operation.freshBy ||= freshnessDeadline(operation.isLowPriority, this.parts.policy, runningTime())
    operation.runOn(node)
  }

  private wait(operation: Placement, selection: Extract<Selection<Node>, { kind: 'wait' }>, time: number): void {
    const { until } = selection
    if (selection.for === 'replay') operation.freshBy = until
    else if (selection.for === 'topology') operation.waitingSince ||= time
    else Object.assign(operation, { shareBy: until, waitingSince: 0 })
    const queue = this.queues[selection.for]
    if (operation.queue !== queue && !queue.enter(operation, until)) operation.fail(queueFull())
  }
}

/** Only a standby refuses a write, so what may write goes to no other kind of replica, nor to an address that may lead to one. */
function mayTry(operation: Placement, node: Node): boolean {
  if (operation.verdict?.mayWrite && (!node.description?.standby || node.address.isShared)) return false
  return !operation.failures?.some((failure) => failure.node === node)
}
