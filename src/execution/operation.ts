import { isFull } from '../base/driver/faults.js'
import type { Driver, Pool, WaitLimit } from '../base/driver/port.js'
import type { ReadReason } from '../base/telemetry/reasons.js'
import { clearTimeout, queueMicrotask, setTimeout } from '../base/time.js'
import type { Monitor } from '../cluster/monitor/monitor.js'
import { MAX_TRIES_FOR_ROOM } from '../cluster/monitor/shortage.js'
import type { Node } from '../cluster/node.js'
import type { PoolUser } from '../cluster/node-pool.js'
import type { Dispatcher } from './dispatch/dispatcher.js'
import type { Lifecycle } from './dispatch/lifecycle.js'
import type { Access, Ordered, OrderedQueue } from './dispatch/ordered-queue.js'
import { Placement } from './dispatch/placement.js'
import { queueFull } from './dispatch/refusals.js'
import type { Target } from './dispatch/target.js'
import type { Failure } from './observation.js'
import { isSpent, spentError, watchBudget } from './scope/budget.js'
import type { Scope } from './scope/scope.js'

export interface OperationParts {
  readonly driver: Driver
  readonly lifecycle: Lifecycle
  readonly dispatcher: Dispatcher
  readonly monitor: Monitor
  readonly orderedQueue: OrderedQueue | null
  readonly withholds: () => boolean
}

/** A lazy connection, for the operations that it starts. They belong to a caller that the client has already let in. */
export interface Owner {
  /** Whether it holds a connection, and so has had its turn in the ordered queue. */
  readonly holdsConnection: boolean
  /** Whether it runs the statement itself, since it has a connection to that node already. */
  takesOver(node: Node, reason: ReadReason): boolean
  /** Its caller has yet to get the outcome. */
  onDone(): void
}

let serials = 0

/** A query, a transaction or a reservation, from its start until it has left its last node. */
export abstract class Operation<Parts extends OperationParts = OperationParts>
  extends Placement
  implements PoolUser, Ordered
{
  readonly serial = serials++
  abstract readonly looksLikeRead: boolean
  abstract readonly isSent: boolean
  abstract readonly unanswered: object | null

  node: Node | null = null
  pool: Pool | null = null
  slot = -1

  isDone = false

  /** Its verdict is being worked out. */
  protected isResolving = false
  private stopWatching: (() => void) | null = null
  private isCounted = false
  private triesForRoom = 0
  private queueTimer: NodeJS.Timeout | null = null

  constructor(
    protected readonly parts: Parts,
    readonly scope: Scope,
    target: Target,
    protected owner: Owner | null = null,
  ) {
    super(target, scope.isLowPriority)
  }

  abstract plan(): Access | null
  abstract onRetired(): void
  abstract onUnreachable(): void
  abstract onUnexpectedServer(): void
  abstract onSlow(cause: unknown): void
  abstract onEvicted(cause: unknown): void
  /** The driver's own bound on the wait for a connection, which holds for a wait with us too. */
  protected abstract queueLimit(): WaitLimit | null
  /** Hands the operation to the driver. */
  protected abstract launch(pool: Pool, node: Node): void
  /** Gives the caller an error. Only the first counts. */
  protected abstract reject(failure: Failure): void
  /** Stops the work at once, wherever it is. */
  abstract abort(errorFor: (state: string) => unknown): void

  /** Whether it takes its turn in the ordered queue. */
  protected get isOrdered(): boolean {
    return this.parts.orderedQueue !== null && typeof this.target === 'string' && !this.owner?.holdsConnection
  }

  place(): void {
    if (!this.isDone) this.parts.dispatcher.place(this)
  }

  runOn(node: Node): void {
    this.queue?.leave(this)
    this.stopQueueTimer()
    // Time spent in the driver's queue is no part of a later wait for a primary.
    if (this.failures === null) this.waitingSince = 0
    this.node = node
    this.pool = node.pools.enter(this)
    this.launch(this.pool, node)
  }

  fail(error: unknown, isAborted = false): void {
    this.finish()
    this.reject({ error, isAborted })
  }

  /** Returns false where the work has been refused. */
  protected open(): boolean {
    const { parts } = this
    const { budget } = this.scope
    if (parts.lifecycle.isEnding && this.owner === null) this.fail(parts.driver.connectionError('CONNECTION_ENDED'))
    else if (budget && isSpent(budget)) this.fail(spentError(budget, 'before this was sent'), true)
    if (this.isDone) return false

    this.isCounted = true
    parts.lifecycle.onOpened()
    if (budget) this.stopWatching = watchBudget(budget, () => this.abort((state) => spentError(budget, state)))
    return true
  }

  protected proceed(): void {
    const { orderedQueue } = this.parts
    if (this.isDone) return
    if (orderedQueue === null || !this.isOrdered) {
      if (this.plan() !== null) this.place()
    } else if (!orderedQueue.enter(this)) this.fail(queueFull())
    if (this.pool === null) this.startQueueTimer()
  }

  /** Goes on once `adopt` has reached a verdict from what was awaited. */
  protected resumeAfter<T>(awaited: Promise<T>, adopt: (value: T) => void): void {
    this.isResolving = true
    void awaited.then((value) => {
      adopt(value)
      if (this.verdict === null) return
      if (this.isOrdered) this.parts.orderedQueue?.advance()
      else this.place()
    })
  }

  /** Looks for another place, once the driver has finished whatever called us. */
  protected moveOn(): void {
    this.vacate()
    this.awaited = null
    this.freshBy = 0
    this.startQueueTimer()
    queueMicrotask(() => this.place())
  }

  /** The connection that it got was not fresh. Its time for finding a fresh one runs on. */
  protected moveOnDeclined(): void {
    const { freshBy } = this
    this.declines++
    this.moveOn()
    this.freshBy = freshBy
  }

  /** Where the node was full, our own connection makes way. Returns whether the operation is trying again. */
  protected triesAgainForRoom(node: Node, error: unknown): boolean {
    const { monitor, dispatcher, orderedQueue } = this.parts
    if (this.isSent || !isFull(error) || !monitor.makeRoom(node)) return false
    if (++this.triesForRoom > MAX_TRIES_FOR_ROOM) return false
    // From a replica, another node is the quicker way, but only once: each may be full because of us.
    if (node.serverType !== 'primary' && !this.hasFailed && dispatcher.hasAlternative(this, node))
      this.noteFailure(node, error)
    this.moveOn()
    // What was queued behind it must stay behind it.
    if (orderedQueue) node.pools.recall()
    return true
  }

  protected noteFailure(node: Node, error: unknown): void {
    this.failures = [...(this.failures ?? []).filter((failure) => failure.node !== node), { node, error }]
  }

  protected vacate(): void {
    const { node, pool } = this
    if (node === null || pool === null) return
    this.pool = null
    node.pools.leave(this, pool)
    if (this.isLowPriority) this.parts.dispatcher.onLowPriorityLeft()
  }

  protected stopBudget(): void {
    this.stopWatching?.()
    this.stopWatching = null
  }

  private startQueueTimer(): void {
    const limit = this.isDone || this.queueTimer ? null : this.queueLimit()
    if (limit) this.queueTimer = setTimeout(() => this.fail(limit.error()), limit.milliseconds)
  }

  private stopQueueTimer(): void {
    if (this.queueTimer) clearTimeout(this.queueTimer)
    this.queueTimer = null
  }

  protected finish(): void {
    if (this.isDone) return
    this.isDone = true
    this.vacate()
    this.queue?.leave(this)
    this.stopBudget()
    this.stopQueueTimer()
    this.parts.orderedQueue?.leave(this)
    if (this.isCounted) this.parts.lifecycle.onClosed()
    this.owner?.onDone()
  }
}
