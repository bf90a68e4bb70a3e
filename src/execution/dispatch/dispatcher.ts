import { isFull, isOutage, isServerError } from '../../base/driver/faults.js'
import type { ReadReason } from '../../base/telemetry/reasons.js'
import { now, queueMicrotask, runningTime } from '../../base/time.js'
import { letsThrough } from '../../cluster/breaker.js'
import type { Node } from '../../cluster/node.js'
import { firstConnectTimeout, primaryPatience, replicaPatience } from '../../cluster/patience.js'
import type { Freshness } from '../../consistency/freshness.js'
import type { Requirement } from '../../consistency/requirement.js'
import type { SessionState } from '../../session/session-state.js'
import { isForReplica, requirementOf } from '../route.js'
import { mayFallBack, replayWaitDeadlineOf, selectServer } from '../selection/select-server.js'
import type { ClusterSnapshot, ReplicaSnapshot, Selection } from '../selection/snapshot.js'
import type { NodeBalancer } from './balancer.js'
import type { Lifecycle } from './lifecycle.js'
import type { Placement } from './placement.js'
import { queueFull, type RefusalParts, refusalError } from './refusals.js'
import { type Waiter, WaitQueue } from './wait-queue.js'

export interface DispatcherParts extends RefusalParts {
  readonly freshness: Freshness
  readonly lifecycle: Lifecycle
  readonly poolSession: SessionState
}

type Wait = Extract<Selection<Node>, { kind: 'wait' }>

/** Asks `selectServer` where an operation goes, and carries that out. Operations with no node yet wait here. */
export class Dispatcher {
  private readonly queues = {
    topology: new WaitQueue(),
    replay: new WaitQueue(),
    sample: new WaitQueue(),
    capacity: new WaitQueue(),
  }
  private readonly balanceReads: NodeBalancer
  /** For when the first pick will not do. Sharing the first balancer's turn would favour the replica after it. */
  private readonly balanceAgain: NodeBalancer
  private readonly balanceWrites: NodeBalancer
  /** When an operation first had to wait for a primary, while there still is none. */
  private outageSince = 0

  constructor(
    private readonly parts: DispatcherParts,
    createBalancer: () => NodeBalancer,
  ) {
    this.balanceReads = createBalancer()
    this.balanceAgain = createBalancer()
    this.balanceWrites = createBalancer()
  }

  /** Has the operation occupy a node. Returns a promise where that takes waiting. Throws or rejects where none will do. */
  acquire(operation: Placement): Promise<void> | null {
    // Operations that queue behind one another wait out an outage together, and not one after the other.
    if (operation.queuedAt > 0 && this.outageSince > 0)
      operation.waitingSince ||= Math.max(operation.queuedAt, this.outageSince)
    const wait = this.place(operation)
    return wait && this.waitFor(operation, wait)
  }

  onClusterChange(): void {
    if (this.parts.cluster.writers.length > 0) this.outageSince = 0
    this.queues.topology.wake()
    this.onReplayProgress()
    this.queues.capacity.wakeUntilBlocked()
  }

  onReplayProgress(): void {
    this.queues.replay.wake()
    this.queues.sample.wake()
  }

  onLowPriorityLeft(): void {
    const { capacity } = this.queues
    if (!capacity.isEmpty) queueMicrotask(() => capacity.wakeUntilBlocked())
  }

  wakeAll(): void {
    for (const queue of Object.values(this.queues)) queue.wake()
  }

  /** Whether a read could be answered without waiting for `node`. */
  hasAlternative(operation: Placement, node: Node): boolean {
    const { cluster, freshness, policy } = this.parts
    if (!isForReplica(operation.route)) return false
    const requirement = requirementOf(operation.route) as Requirement
    const replicas = cluster.readers.filter((other) => other !== node && mayTry(operation, other))
    if (!mayFallBack(operation, policy)) return replicas.length > 0
    return (
      cluster.writers.some((other) => other !== node) || replicas.some((other) => freshness.isFresh(other, requirement))
    )
  }

  /** Selects once. Returns what to wait for, or null where the operation now has a node. */
  private place(operation: Placement): Wait | null {
    const { parts } = this
    const { cluster, freshness, lifecycle, driver, policy } = parts
    if (lifecycle.isDestroyed) throw driver.connectionError('CONNECTION_DESTROYED')
    const { route } = operation
    const requirement = isForReplica(route) ? requirementOf(route) : null
    const isChoosy = operation.hasFailed || route.verdict.mayWrite
    const replicas =
      requirement && isChoosy ? cluster.readers.filter((node) => mayTry(operation, node)) : cluster.readers
    const snapshot = new Snapshot(parts, operation, requirement, replicas, this.queues.replay.isFull)
    const selection = selectServer<Node>(operation, snapshot, policy)

    let replica: Node | null = null
    if (requirement && replicas.length > 0) {
      const preferred = operation.awaitedReplica ?? requirement.session?.state.home ?? this.balanceReads(replicas)
      if (selection.kind === 'use-replica' || (selection.kind === 'wait' && selection.for === 'replay'))
        replica = selection.nodes.includes(preferred) ? preferred : this.balanceAgain(selection.nodes)
      // A replica that is passed over has to be followed, or no later read could use it either.
      if (replica !== preferred && snapshot.has(preferred)) freshness.revisit(preferred, requirement)
    }

    switch (selection.kind) {
      case 'use-replica': {
        const node = replica as Node
        const required = requirement as Requirement
        required.session?.state.settleAt(node)
        const isProven = snapshot.isFresh(node) && !node.address.isPooled
        const check = isProven ? null : freshness.checkFor(node, required, operation.isStreamed)
        if (check) operation.replayWaitDeadline ||= replayWaitDeadlineOf(operation, policy, snapshot.time)
        operation.occupy({ node, check, detour: null })
        return null
      }
      case 'use': {
        const { nodes, fallback } = selection
        const node = nodes.length > 1 ? this.balanceWrites(nodes) : (nodes[0] as Node)
        const detour = route.to === 'withheld' ? this.whyWithheld(route.requirement) : fallback
        operation.occupy({ node, check: null, detour })
        return null
      }
      case 'stay':
        operation.stay(selection.fallback)
        return null
      case 'wait':
        if (selection.for === 'replay') {
          operation.awaitedReplica = replica
          operation.replayWaitDeadline = selection.until
          freshness.pursue(replica as Node, requirement as Requirement)
        } else if (selection.for === 'sample') {
          operation.sampleWaitDeadline = selection.until
          freshness.pursue(selection.nodes[0] as Node, requirement as Requirement)
        } else if (selection.for === 'topology') {
          operation.waitingSince ||= snapshot.time
          if (cluster.writers.length === 0) this.outageSince ||= snapshot.time
        } else {
          operation.capacityWaitDeadline = selection.until
          operation.waitingSince = 0
        }
        return selection
      case 'fail':
        throw refusalError(
          parts,
          selection,
          operation,
          snapshot.replicas.map(({ node }) => node),
        )
    }
  }

  /** The only place where an operation waits for a node. Each change that may end the wait has it selected again. */
  private waitFor(operation: Placement, first: Wait): Promise<void> {
    return new Promise((resolve, reject) => {
      const withdraw = (): void => waiter.queue?.leave(waiter)
      const enter = (wait: Wait): void => {
        const queue = this.queues[wait.for]
        if (waiter.queue !== queue && !queue.enter(waiter, wait.until)) throw queueFull()
        operation.onWait(wait.for, withdraw)
      }
      const waiter: Waiter = {
        queue: null,
        selectAgain: () => {
          try {
            const wait = this.place(operation)
            if (wait) return enter(wait)
            resolve()
          } catch (error) {
            reject(error)
          }
          withdraw()
        },
      }
      enter(first)
    })
  }

  /** The replicas are followed as if the read used them, so that its reason tells whether one would have done. */
  private whyWithheld(requirement: Requirement): ReadReason {
    const { cluster, freshness } = this.parts
    const wouldDo = cluster.readers.some((node) => freshness.readiness(node, requirement, false, now()) !== 'behind')
    for (const node of cluster.readers) freshness.revisit(node, requirement)
    if (wouldDo) return 'offload'
    return cluster.readers.length > 0 ? 'not-fresh' : 'no-replica'
  }
}

/** Only a standby refuses a write, so what may write goes to no other kind of replica, nor to an address that may lead to one. */
function mayTry({ route, failures }: Placement, node: Node): boolean {
  if (route.verdict.mayWrite && (!node.description?.standby || node.address.isShared)) return false
  return !failures?.some((failure) => failure.node === node)
}

/** The cluster as one operation sees it now. What only an outage calls for is worked out when `selectServer` asks. */
class Snapshot implements ClusterSnapshot<Node> {
  readonly time = runningTime()
  readonly replicas: ReplicaSnapshot<Node>[] = []

  constructor(
    private readonly parts: DispatcherParts,
    private readonly operation: Placement,
    requirement: Requirement | null,
    replicas: readonly Node[],
    readonly isReplayQueueFull: boolean,
  ) {
    if (requirement === null) return
    const time = now()
    const isPatient = !mayFallBack(operation, parts.policy)
    for (const node of replicas) {
      if (!letsThrough(node.breaker, node.inFlight, time)) continue
      const readiness = parts.freshness.readiness(node, requirement, isPatient, time)
      this.replicas.push({ node, readiness, lsn: node.replay.lsn ?? 0 })
    }
  }

  has(node: Node): boolean {
    return this.replicas.some((replica) => replica.node === node)
  }

  isFresh(node: Node): boolean {
    for (const replica of this.replicas) if (replica.node === node) return replica.readiness === 'fresh'
    return false
  }

  get isSettled(): boolean {
    return this.parts.cluster.isSettled
  }

  /** Of several primaries, only the one that took a write is sure to have it, and only one has the session's state. */
  get primaries(): readonly Node[] {
    const { operation } = this
    const { cluster, poolSession } = this.parts
    const { writers } = cluster
    // A transaction that was opened by hand may hold the very connection that the probe is queueing for.
    const known = cluster.topology.knownPrimary?.node
    if (known?.slow && poolSession.transaction.mayBeOpen) return [known]
    if (writers.length < 2) return writers
    const writer = operation.connectedTo ?? requirementOf(operation.route)?.operationTime.writer
    const needsFirst = poolSession.kind === 'pool-of-one' || poolSession.blocker !== null || operation.needsFirstPrimary
    if (needsFirst && operation.connectedTo === null) return writers.slice(0, 1)
    return writer && writers.includes(writer) ? [writer] : writers
  }

  get absence(): ClusterSnapshot<Node>['absence'] {
    const { nodes, topology, isUnrelatedPrimaryDown } = this.parts.cluster
    if (topology.splitBrain.length > 0) return 'split-brain'
    if (isUnrelatedPrimaryDown) return 'login-refused'
    if (nodes.length > 0 && nodes.every(({ health, failure }) => health === 'down' && isLoginFailure(failure)))
      return 'login-refused'
    return topology.knownPrimary?.node.health === 'suspect' || topology.awaited.length > 0 ? 'undecided' : 'lost'
  }

  get slowPrimaryPatience(): number {
    return primaryPatience(this.parts.cluster, this.parts.policy)
  }

  get slowReplicaPatience(): number {
    return replicaPatience(this.parts.cluster, this.parts.policy)
  }

  get connectTimeout(): number | null {
    return firstConnectTimeout(this.parts.cluster, this.parts.policy)
  }

  get hasUndecidedNode(): boolean {
    const isUndecided = ({ health, serverType }: Node): boolean =>
      health === 'unknown' || health === 'suspect' || serverType === 'unconfirmed'
    return this.parts.cluster.nodes.some(isUndecided)
  }

  get hasOnlyPrimaries(): boolean {
    const { nodes } = this.parts.cluster
    return nodes.length > 0 && nodes.every(({ serverType }) => serverType === 'primary' || serverType === 'mirror')
  }
}

function isLoginFailure(error: unknown): boolean {
  return isServerError(error) && !isOutage(error) && !isFull(error)
}
