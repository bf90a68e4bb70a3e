import { letsThrough } from '../cluster/breaker.js'
import type { Node } from '../cluster/node.js'
import type { Need } from '../consistency/freshness.js'
import { connectionError, isFull, isOutage, isServerError } from '../driver/faults.js'
import { printable, summarize } from '../errors.js'
import type { Reason } from '../routing/verdict.js'
import { admits, type Claim } from '../selection/admission.js'
import { selectReplica } from '../selection/select-replica.js'
import { now } from '../time.js'
import type { NodeBalancer } from './balancer.js'
import type { Engine } from './engine.js'
import type { Work } from './operation.js'
import { noPrimary, noReplica, overloaded, queueFull, splitBrain } from './refusals.js'
import { WaitingRoom } from './wait-queue.js'

/** How long low-priority work waits for its share of a node where no `max_in_flight` says to refuse it. */
const LOW_PRIORITY_PATIENCE = 60_000
/** Beyond a probe's time-out, for the first probes after the monitor wakes. */
const STARTUP_MARGIN = 1000

/** Finds a node for work whose verdict is known, or has it wait, or fails it. */
export class Placer {
  private readonly forTopology = new WaitingRoom()
  private readonly forPositions = new WaitingRoom()
  private readonly forShare = new WaitingRoom()

  private readonly balanceReads: NodeBalancer
  /** For when the first pick will not do. Sharing the first one's turn would favour the replica after it. */
  private readonly balanceAgain: NodeBalancer
  private readonly balanceWrites: NodeBalancer

  constructor(
    private readonly engine: Engine,
    createBalancer: () => NodeBalancer,
  ) {
    this.balanceReads = createBalancer()
    this.balanceAgain = createBalancer()
    this.balanceWrites = createBalancer()
  }

  onClusterChange(): void {
    this.forTopology.wake()
    this.forPositions.wake()
    this.forShare.wakeUntilBlocked()
  }

  onPositions(): void {
    this.forPositions.wake()
  }

  onLowPriorityLeft(): void {
    if (!this.forShare.isEmpty) queueMicrotask(() => this.forShare.wakeUntilBlocked())
  }

  wakeAll(): void {
    for (const room of [this.forTopology, this.forPositions, this.forShare]) room.wake()
  }

  place(work: Work): void {
    const { engine } = this
    const { target, need } = work
    if (engine.isDestroyed) work.fail(connectionError('CONNECTION_DESTROYED', engine.front.settings))
    else if (typeof target === 'object') this.placeOn(work, target, work.isLowPriority ? 'low' : 'normal')
    else if (!engine.cluster.isSettled) this.awaitProbes(work)
    else if (need === null) this.placeOnPrimary(work, null)
    else this.placeOnReplica(work, need)
  }

  private placeOnReplica(work: Work, need: Need): void {
    const { cluster, freshness, policy } = this.engine
    const isOrdinary = work.failures === null && !work.verdict?.mayWrite && !work.isLowPriority
    const replicas = isOrdinary ? cluster.readers : cluster.readers.filter((node) => this.mayTry(work, node))
    const home = need.session?.trail.home
    const first = work.awaited ?? home ?? (replicas.length > 0 ? this.balanceReads(replicas) : null)
    const isListed = first !== null && ((!work.awaited && !home) || replicas.includes(first))
    if (
      isOrdinary &&
      isListed &&
      first.breaker.state === 'closed' &&
      first.inFlight < policy.max_in_flight &&
      freshness.isFresh(first, need)
    ) {
      need.session?.trail.settleAt(first)
      work.fallback = null
      work.runOn(first)
    } else this.select(work, need, replicas, first)
  }

  private select(work: Work, need: Need, replicas: readonly Node[], preferred: Node | null): void {
    const { cluster, freshness, policy } = this.engine
    const time = now()
    const mayFallBack = policy.fallback && !work.isLowPriority && (work.target !== 'replica' || work.isFallbackSafe)
    const candidates = replicas.filter((node) => letsThrough(node.breaker, node.inFlight, time))
    const isLastTry = mayFallBack && policy.retries > 1 && work.retries >= policy.retries && cluster.writers.length > 0
    const selection = selectReplica(isLastTry ? [] : candidates, {
      readiness: (node) => freshness.readiness(node, need, !mayFallBack),
      hasRoom: (node) => admits(node, work.isLowPriority ? 'low' : 'normal', policy.max_in_flight),
      balance: this.balanceAgain,
      preferred,
    })

    if (selection.kind === 'wait') {
      // A low-priority read has no primary to turn to, and a replica that gets reads is at most `max_lag` behind.
      const lowPatience = work.isLowPriority ? Math.min(policy.max_lag * 1000, LOW_PRIORITY_PATIENCE) : 0
      work.freshBy ||= time + Math.max(policy.max_wait * 1000, lowPatience)
      work.awaited = selection.node
      freshness.pursue(selection.node, need)
      if (time < work.freshBy && this.forPositions.enter(work, work.freshBy)) return
    } else if (preferred && candidates.includes(preferred)) freshness.revisit(preferred, need)

    if (selection.kind === 'use') {
      need.session?.trail.settleAt(selection.node)
      work.fallback = null
      work.runOn(selection.node)
    } else if (selection.kind === 'full') this.refuseOrQueue(work, candidates)
    else this.placeWithoutReplica(work, need, candidates, mayFallBack)
  }

  private placeWithoutReplica(work: Work, need: Need, stale: readonly Node[], mayFallBack: boolean): void {
    const { cluster, policy } = this.engine
    const isPrimaryLost =
      cluster.writers.length === 0 &&
      cluster.topology.seat?.member.health !== 'suspect' &&
      cluster.topology.awaited.length === 0
    if (isPrimaryLost && policy.allow_stale && stale.length > 0) {
      const mostAdvanced = stale.reduce((best, node) =>
        (node.replay.position ?? 0) > (best.replay.position ?? 0) ? node : best,
      )
      this.placeOn(work, mostAdvanced, work.isLowPriority ? 'low' : 'normal')
      return
    }
    // Where every node is the primary, as in development, it is also the replica.
    const hasOnlyPrimaries =
      cluster.nodes.every(({ standing }) => standing === 'primary' || standing === 'mirror') && cluster.nodes.length > 0
    if (mayFallBack || (hasOnlyPrimaries && policy.fallback)) {
      const reason = stale.length > 0 ? 'not-fresh' : 'no-replica'
      this.placeOnPrimary(work, work.failures ? 'retry' : reason)
      return
    }
    const isUndecided = cluster.nodes.some(
      ({ health, standing }) => health === 'unknown' || health === 'suspect' || standing === 'unconfirmed',
    )
    if (isUndecided && this.awaitTopology(work, policy.health.timeout * 1000)) return
    if (cluster.writers.length === 0 && stale.length > 0) this.awaitPrimary(work, 'not-fresh')
    else work.fail(this.noReplica(work, need, stale))
  }

  private placeOnPrimary(work: Work, fallback: Reason | null): void {
    const { cluster, state } = this.engine
    const { writers } = cluster
    const isOutOfTime =
      work.failures !== null &&
      work.waitingSince > 0 &&
      now() > work.waitingSince + this.engine.policy.failover_timeout * 1000
    if (writers.length === 0 || (isOutOfTime && fallback === null)) {
      this.awaitPrimary(work, fallback)
      return
    }
    let node = writers[0] as Node
    // Of several primaries, only the one that took a write is sure to have it, and only one has the session's state.
    if (writers.length > 1 && !state.isSingle && state.pin === null && !work.needsFirstPrimary) {
      const writer = work.need?.mark.writer
      node = writer && writers.includes(writer) ? writer : this.balanceWrites(writers)
    }
    work.fallback = fallback
    if (work.isLowPriority) this.placeOn(work, node, 'low')
    else this.placeOn(work, node, fallback ? 'fallback' : 'normal')
  }

  private placeOn(work: Work, node: Node, claim: Claim): void {
    if (admits(node, claim, this.engine.policy.max_in_flight)) work.runOn(node)
    else this.refuseOrQueue(work, [node])
  }

  private refuseOrQueue(work: Work, nodes: readonly Node[]): void {
    const queues = this.engine.policy.max_in_flight === Number.POSITIVE_INFINITY
    work.waitingSince = 0
    work.shareBy ||= now() + LOW_PRIORITY_PATIENCE
    if (!queues || !this.waitUntil(work, this.forShare, work.shareBy)) work.fail(overloaded(nodes))
  }

  private awaitProbes(work: Work): void {
    const { health, failover_timeout } = this.engine.policy
    const patience = Math.max(failover_timeout * 1000, health.timeout * 1000 + STARTUP_MARGIN)
    if (!this.awaitTopology(work, patience)) work.fail(this.noPrimary(work, 'no node has answered'))
  }

  private awaitPrimary(work: Work, fallback: Reason | null): void {
    const { cluster, policy } = this.engine
    const [first] = cluster.nodes
    // Waiting does not mend a wrong password.
    const isTurnedAway =
      first !== undefined && cluster.nodes.every(({ health, failure }) => health === 'down' && isLoginFailure(failure))
    if (cluster.topology.contenders.length > 0) work.fail(splitBrain(cluster))
    else if (isTurnedAway) work.fail(printable(first.failure))
    else if (this.awaitTopology(work, policy.failover_timeout * 1000)) return
    else if (fallback === null) work.fail(this.noPrimary(work, `no primary within failover_timeout`))
    else if (fallback === 'not-fresh')
      work.fail(
        this.noPrimary(
          work,
          'this read cannot be proved fresh without a primary; allow_stale would let it use a replica',
        ),
      )
    else work.fail(this.noReplica(work, null, []))
  }

  private awaitTopology(work: Work, patience: number): boolean {
    work.waitingSince ||= now()
    return this.waitUntil(work, this.forTopology, work.waitingSince + patience)
  }

  /** Returns false where the time is up. A full room fails the work. */
  private waitUntil(work: Work, room: WaitingRoom, until: number): boolean {
    if (now() >= until) return false
    if (work.room !== room && !room.enter(work, until)) work.fail(queueFull())
    return true
  }

  private mayTry(work: Work, node: Node): boolean {
    if (work.verdict?.mayWrite && !node.report?.standby) return false
    return !work.failures?.some((failure) => failure.node === node)
  }

  private noPrimary(work: Work, what: string): Error {
    const { cluster, monitor } = this.engine
    return noPrimary(cluster, what, work.failures?.at(-1)?.error ?? monitor.discovery?.failure)
  }

  private noReplica(work: Work, need: Need | null, stale: readonly Node[]): Error {
    const why = (node: Node): string => {
      const failure = work.failures?.find((failure) => failure.node === node)
      if (failure) return summarize(failure.error)
      return (
        node.objection ??
        (stale.includes(node)
          ? `it had not caught up within ${work.isLowPriority ? 'max_lag' : 'max_wait'}`
          : 'it is writable, and this may write')
      )
    }
    let advice = 'No primary is reachable either.'
    if (need && work.isLowPriority) advice = 'Low-priority reads never use the primary.'
    else if (need)
      advice = this.engine.policy.fallback
        ? 'Send it to the primary instead.'
        : 'Set fallback: true to let reads use the primary.'
    return noReplica(this.engine.cluster, why, advice, work.failures?.at(-1)?.error)
  }
}

function isLoginFailure(error: unknown): boolean {
  return isServerError(error) && !isOutage(error) && !isFull(error)
}
