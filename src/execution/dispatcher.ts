import { letsThrough } from '../cluster/breaker.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { Freshness, ReadRequirement } from '../consistency/freshness.js'
import { isFull, isOutage, isServerError } from '../driver/faults.js'
import type { Driver } from '../driver/port.js'
import { printable, summarize } from '../errors.js'
import type { Monitor } from '../monitor/monitor.js'
import type { Policy } from '../options/schema.js'
import type { PoolState } from '../router/pool-state.js'
import type { Reason } from '../routing/verdict.js'
import { admits, type Claim } from '../selection/admission.js'
import { selectReplica } from '../selection/select-replica.js'
import { now } from '../time.js'
import type { NodeBalancer } from './balancer.js'
import type { Lifecycle } from './lifecycle.js'
import type { Placement } from './placement.js'
import { noPrimary, noReplica, overloaded, queueFull, splitBrain } from './refusals.js'
import { WaitQueue } from './wait-queue.js'

/** How long low-priority work waits for its share of a node where no `max_in_flight` says to refuse it. */
const LOW_PRIORITY_PATIENCE = 60_000
/** Beyond a probe's time-out, for the first probes after the monitor wakes. */
const STARTUP_MARGIN = 1000

export interface DispatcherParts {
  readonly cluster: Cluster
  readonly freshness: Freshness
  readonly policy: Policy
  readonly state: PoolState
  readonly monitor: Monitor
  readonly lifecycle: Lifecycle
  readonly driver: Driver
}

/** Finds a node for work whose verdict is known, or has it wait, or fails it. */
export class Dispatcher {
  private readonly forTopology = new WaitQueue()
  private readonly forReplay = new WaitQueue()
  private readonly forShare = new WaitQueue()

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
    this.forTopology.wake()
    this.forReplay.wake()
    this.forShare.wakeUntilBlocked()
  }

  onReplayProgress(): void {
    this.forReplay.wake()
  }

  onLowPriorityLeft(): void {
    if (!this.forShare.isEmpty) queueMicrotask(() => this.forShare.wakeUntilBlocked())
  }

  wakeAll(): void {
    for (const room of [this.forTopology, this.forReplay, this.forShare]) room.wake()
  }

  place(operation: Placement): void {
    const { parts } = this
    const { target, requirement } = operation
    if (parts.lifecycle.isDestroyed) operation.fail(parts.driver.connectionError('CONNECTION_DESTROYED'))
    else if (typeof target === 'object') this.placeOn(operation, target, operation.isLowPriority ? 'low' : 'normal')
    else if (!parts.cluster.isSettled) this.awaitProbes(operation)
    else if (requirement === null) this.placeOnPrimary(operation, null)
    else this.placeOnReplica(operation, requirement)
  }

  private placeOnReplica(operation: Placement, requirement: ReadRequirement): void {
    const { cluster, freshness, policy } = this.parts
    const isOrdinary = operation.failures === null && !operation.verdict?.mayWrite && !operation.isLowPriority
    const replicas = isOrdinary ? cluster.readers : cluster.readers.filter((node) => this.mayTry(operation, node))
    const home = requirement.session?.state.home
    const first = operation.awaited ?? home ?? (replicas.length > 0 ? this.balanceReads(replicas) : null)
    const isListed = first !== null && ((!operation.awaited && !home) || replicas.includes(first))
    if (
      isOrdinary &&
      isListed &&
      first.breaker.state === 'closed' &&
      first.inFlight < policy.max_in_flight &&
      freshness.isFresh(first, requirement)
    ) {
      requirement.session?.state.settleAt(first)
      operation.fallback = null
      operation.runOn(first)
    } else this.select(operation, requirement, replicas, first)
  }

  private select(
    operation: Placement,
    requirement: ReadRequirement,
    replicas: readonly Node[],
    preferred: Node | null,
  ): void {
    const { cluster, freshness, policy } = this.parts
    const time = now()
    const mayFallBack =
      policy.fallback && !operation.isLowPriority && (operation.target !== 'replica' || operation.isFallbackSafe)
    const candidates = replicas.filter((node) => letsThrough(node.breaker, node.inFlight, time))
    const isLastTry =
      mayFallBack && policy.retries > 1 && operation.retries >= policy.retries && cluster.writers.length > 0
    const selection = selectReplica(isLastTry ? [] : candidates, {
      readiness: (node) => freshness.readiness(node, requirement, !mayFallBack),
      hasRoom: (node) => admits(node, operation.isLowPriority ? 'low' : 'normal', policy.max_in_flight),
      balance: this.balanceAgain,
      preferred,
    })

    if (selection.kind === 'wait') {
      // A low-priority read has no primary to turn to, and a replica that gets reads is at most `max_lag` behind.
      const lowPatience = operation.isLowPriority ? Math.min(policy.max_lag * 1000, LOW_PRIORITY_PATIENCE) : 0
      operation.freshBy ||= time + Math.max(policy.max_wait * 1000, lowPatience)
      operation.awaited = selection.node
      freshness.pursue(selection.node, requirement)
      if (time < operation.freshBy && this.forReplay.enter(operation, operation.freshBy)) return
    } else if (preferred && candidates.includes(preferred)) freshness.revisit(preferred, requirement)

    if (selection.kind === 'use') {
      requirement.session?.state.settleAt(selection.node)
      operation.fallback = null
      operation.runOn(selection.node)
    } else if (selection.kind === 'full') this.refuseOrQueue(operation, candidates)
    else this.placeWithoutReplica(operation, requirement, candidates, mayFallBack)
  }

  private placeWithoutReplica(
    operation: Placement,
    requirement: ReadRequirement,
    stale: readonly Node[],
    mayFallBack: boolean,
  ): void {
    const { cluster, policy } = this.parts
    const isPrimaryLost =
      cluster.writers.length === 0 &&
      cluster.topology.knownPrimary?.node.health !== 'suspect' &&
      cluster.topology.awaited.length === 0
    if (isPrimaryLost && policy.allow_stale && stale.length > 0) {
      const mostAdvanced = stale.reduce((best, node) => ((node.replay.lsn ?? 0) > (best.replay.lsn ?? 0) ? node : best))
      this.placeOn(operation, mostAdvanced, operation.isLowPriority ? 'low' : 'normal')
      return
    }
    // Where every node is the primary, as in development, it is also the replica.
    const hasOnlyPrimaries =
      cluster.nodes.every(({ serverType }) => serverType === 'primary' || serverType === 'mirror') &&
      cluster.nodes.length > 0
    if (mayFallBack || (hasOnlyPrimaries && policy.fallback)) {
      const reason = stale.length > 0 ? 'not-fresh' : 'no-replica'
      this.placeOnPrimary(operation, operation.failures ? 'retry' : reason)
      return
    }
    const isUndecided = cluster.nodes.some(
      ({ health, serverType }) => health === 'unknown' || health === 'suspect' || serverType === 'unconfirmed',
    )
    if (isUndecided && this.awaitTopology(operation, policy.health.timeout * 1000)) return
    if (cluster.writers.length === 0 && stale.length > 0) this.awaitPrimary(operation, 'not-fresh')
    else operation.fail(this.noReplica(operation, requirement, stale))
  }

  private placeOnPrimary(operation: Placement, fallback: Reason | null): void {
    const { cluster, state } = this.parts
    const { writers } = cluster
    const isOutOfTime =
      operation.failures !== null &&
      operation.waitingSince > 0 &&
      now() > operation.waitingSince + this.parts.policy.failover_timeout * 1000
    if (writers.length === 0 || (isOutOfTime && fallback === null)) {
      this.awaitPrimary(operation, fallback)
      return
    }
    let node = writers[0] as Node
    // Of several primaries, only the one that took a write is sure to have it, and only one has the session's state.
    if (writers.length > 1 && !state.isSingle && state.pin === null && !operation.needsFirstPrimary) {
      const writer = operation.requirement?.operationTime.writer
      node = writer && writers.includes(writer) ? writer : this.balanceWrites(writers)
    }
    operation.fallback = fallback
    if (operation.isLowPriority) this.placeOn(operation, node, 'low')
    else this.placeOn(operation, node, fallback ? 'fallback' : 'normal')
  }

  private placeOn(operation: Placement, node: Node, claim: Claim): void {
    if (admits(node, claim, this.parts.policy.max_in_flight)) operation.runOn(node)
    else this.refuseOrQueue(operation, [node])
  }

  private refuseOrQueue(operation: Placement, nodes: readonly Node[]): void {
    const queues = this.parts.policy.max_in_flight === Number.POSITIVE_INFINITY
    operation.waitingSince = 0
    operation.shareBy ||= now() + LOW_PRIORITY_PATIENCE
    if (!queues || !this.waitUntil(operation, this.forShare, operation.shareBy)) operation.fail(overloaded(nodes))
  }

  private awaitProbes(operation: Placement): void {
    const { health, failover_timeout } = this.parts.policy
    const patience = Math.max(failover_timeout * 1000, health.timeout * 1000 + STARTUP_MARGIN)
    if (!this.awaitTopology(operation, patience)) operation.fail(this.noPrimary(operation, 'no node has answered'))
  }

  private awaitPrimary(operation: Placement, fallback: Reason | null): void {
    const { cluster, policy } = this.parts
    const [first] = cluster.nodes
    // Waiting does not mend a wrong password.
    const isTurnedAway =
      first !== undefined && cluster.nodes.every(({ health, failure }) => health === 'down' && isLoginFailure(failure))
    if (cluster.topology.splitBrain.length > 0) operation.fail(splitBrain(cluster))
    else if (isTurnedAway) operation.fail(printable(first.failure))
    else if (this.awaitTopology(operation, policy.failover_timeout * 1000)) return
    else if (fallback === null) operation.fail(this.noPrimary(operation, `no primary within failover_timeout`))
    else if (fallback === 'not-fresh')
      operation.fail(
        this.noPrimary(
          operation,
          'this read cannot be proved fresh without a primary; allow_stale would let it use a replica',
        ),
      )
    else operation.fail(this.noReplica(operation, null, []))
  }

  private awaitTopology(operation: Placement, patience: number): boolean {
    operation.waitingSince ||= now()
    return this.waitUntil(operation, this.forTopology, operation.waitingSince + patience)
  }

  /** Returns false where the time is up. A full room fails the work. */
  private waitUntil(operation: Placement, room: WaitQueue, until: number): boolean {
    if (now() >= until) return false
    if (operation.room !== room && !room.enter(operation, until)) operation.fail(queueFull())
    return true
  }

  private mayTry(operation: Placement, node: Node): boolean {
    if (operation.verdict?.mayWrite && !node.description?.standby) return false
    return !operation.failures?.some((failure) => failure.node === node)
  }

  private noPrimary(operation: Placement, what: string): Error {
    const { cluster, monitor } = this.parts
    return noPrimary(cluster, what, operation.failures?.at(-1)?.error ?? monitor.discovery?.failure)
  }

  private noReplica(operation: Placement, requirement: ReadRequirement | null, stale: readonly Node[]): Error {
    const why = (node: Node): string => {
      const failure = operation.failures?.find((failure) => failure.node === node)
      if (failure) return summarize(failure.error)
      return (
        node.objection ??
        (stale.includes(node)
          ? `it had not caught up within ${operation.isLowPriority ? 'max_lag' : 'max_wait'}`
          : 'it is writable, and this may write')
      )
    }
    let advice = 'No primary is reachable either.'
    if (requirement && operation.isLowPriority) advice = 'Low-priority reads never use the primary.'
    else if (requirement)
      advice = this.parts.policy.fallback
        ? 'Send it to the primary instead.'
        : 'Set fallback: true to let reads use the primary.'
    return noReplica(this.parts.cluster, why, advice, operation.failures?.at(-1)?.error)
  }
}

function isLoginFailure(error: unknown): boolean {
  return isServerError(error) && !isOutage(error) && !isFull(error)
}
