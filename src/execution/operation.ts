import type { Pool } from '../adapters/postgres-js/pool.js'
import type { Node } from '../cluster/node.js'
import type { PoolUser } from '../cluster/node-pool.js'
import type { ReadRequirement } from '../consistency/freshness.js'
import { connectionError } from '../driver/faults.js'
import type { Reason, Verdict } from '../routing/verdict.js'
import { isSpent, spentError, watchBudget } from '../scope/budget.js'
import type { Scope } from '../scope/scope.js'
import type { Engine } from './engine.js'
import type { Failure } from './observation.js'
import type { Access, Ordered } from './ordered-queue.js'
import { queueFull } from './refusals.js'
import type { Waiter, WaitQueue } from './wait-queue.js'

/** Where a client's work goes: by its verdict, to one role, or to one node. */
export type Target = 'auto' | 'primary' | 'replica' | Node

let serials = 0

/** A query, a transaction or a reservation, from its start until it has left its last node. */
export abstract class Operation implements PoolUser, Waiter, Ordered {
  readonly serial = serials++
  readonly isLowPriority: boolean
  abstract readonly looksLikeRead: boolean

  verdict: Verdict | null = null
  requirement: ReadRequirement | null = null
  node: Node | null = null
  pool: Pool | null = null
  slot = -1
  room: WaitQueue | null = null
  isDone = false

  /** Why a read is on the primary for want of a replica. */
  fallback: Reason | null = null
  /** The replica that it is waiting for, until `freshBy`. */
  awaited: Node | null = null
  freshBy = 0
  /** When it began to wait for a primary, or for the probes. */
  waitingSince = 0
  /** When low-priority work gives up waiting for its share. */
  shareBy = 0
  retries = 0
  /** The nodes that have failed it, in order. */
  failures: { node: Node; error: unknown }[] | null = null

  private stopWatching: (() => void) | null = null
  private isCounted = false

  constructor(
    protected readonly engine: Engine,
    readonly scope: Scope,
    readonly target: Target,
  ) {
    this.isLowPriority = scope.isLowPriority
  }

  /** Whether the primary may stand in where a replica was asked for by name. It may not for what a replica would refuse. */
  get isFallbackSafe(): boolean {
    return true
  }

  /** Whether it concerns one server's sessions, and so cannot be balanced over several primaries. */
  get needsFirstPrimary(): boolean {
    return false
  }

  abstract plan(): Access | null
  abstract onRetired(): void
  abstract onUnreachable(): void
  abstract onEvicted(cause: unknown): void
  /** Hands the work to the driver. */
  protected abstract launch(pool: Pool, node: Node): void
  /** Gives the caller an error. Only the first counts. */
  protected abstract reject(failure: Failure): void
  /** Stops the work at once, wherever it is. */
  abstract abort(errorFor: (state: string) => unknown): void

  place(): void {
    if (!this.isDone) this.engine.dispatcher.place(this)
  }

  runOn(node: Node): void {
    this.room?.leave(this)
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
    const { engine } = this
    const { budget } = this.scope
    if (engine.isEnding) this.fail(connectionError('CONNECTION_ENDED', engine.template.settings))
    else if (budget && isSpent(budget)) this.fail(spentError(budget, 'before this was sent'), true)
    if (this.isDone) return false

    this.isCounted = true
    engine.onOpened()
    if (budget) this.stopWatching = watchBudget(budget, () => this.abort((state) => spentError(budget, state)))
    return true
  }

  protected proceed(): void {
    const { orderedQueue } = this.engine
    if (this.isDone) return
    if (orderedQueue === null || typeof this.target === 'object') {
      if (this.plan() !== null) this.place()
    } else if (!orderedQueue.enter(this)) this.fail(queueFull())
  }

  /** Looks for another place, once the driver has finished whatever called us. */
  protected moveOn(): void {
    this.vacate()
    this.awaited = null
    this.freshBy = 0
    queueMicrotask(() => this.place())
  }

  protected noteFailure(node: Node, error: unknown): void {
    this.failures = [...(this.failures ?? []).filter((failure) => failure.node !== node), { node, error }]
  }

  protected vacate(): void {
    const { node, pool } = this
    if (node === null || pool === null) return
    this.pool = null
    node.pools.leave(this, pool)
    if (this.isLowPriority) this.engine.dispatcher.onLowPriorityLeft()
  }

  protected stopBudget(): void {
    this.stopWatching?.()
    this.stopWatching = null
  }

  protected finish(): void {
    if (this.isDone) return
    this.isDone = true
    this.vacate()
    this.room?.leave(this)
    this.stopBudget()
    this.engine.orderedQueue?.leave(this)
    if (this.isCounted) this.engine.onClosed()
  }
}
