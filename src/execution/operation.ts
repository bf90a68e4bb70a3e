import type { Driver, Pool, WaitLimit } from '../base/driver/port.js'
import type { ReadReason } from '../base/telemetry/reasons.js'
import { clearTimeout, runningTime, setTimeout } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Monitor } from '../cluster/monitor/monitor.js'
import type { Node } from '../cluster/node.js'
import type { PoolUser } from '../cluster/node-pool.js'
import type { Footprints } from '../consistency/footprint/footprints.js'
import type { Freshness } from '../consistency/freshness.js'
import type { WriteLog } from '../consistency/write-log.js'
import type { Statements } from '../routing/statement-cache.js'
import { toPrimary } from '../routing/verdict.js'
import type { SessionParts, SessionState } from '../session/session-state.js'
import { Attempt, type Outcome, RECALLED } from './attempt.js'
import type { FailedAttempt } from './decide.js'
import type { Dispatcher } from './dispatch/dispatcher.js'
import type { Lifecycle } from './dispatch/lifecycle.js'
import type { Choice, Placement } from './dispatch/placement.js'
import { cancelled, queueFull } from './dispatch/refusals.js'
import type { Target } from './dispatch/target.js'
import { MAX_WAITING } from './dispatch/wait-queue.js'
import type { Planner } from './planner.js'
import type { RetryBudget } from './retry-budget.js'
import { isForReplica, type Route } from './route.js'
import { isSpent, spentError, watchBudget } from './scope/budget.js'
import type { Budget, Scope } from './scope/scope.js'
import type { WaitReason } from './selection/snapshot.js'
import type { Access, Turn, TurnQueue } from './turn-queue.js'

/** The parts of a client that operations use. The `Resolver` is this object, and scopes use it as their key. */
export interface ExecutionParts extends SessionParts {
  readonly driver: Driver
  readonly cluster: Cluster
  readonly monitor: Monitor
  readonly statements: Statements
  readonly footprints: Footprints
  readonly writeLog: WriteLog
  readonly freshness: Freshness
  readonly planner: Planner
  readonly dispatcher: Dispatcher
  readonly lifecycle: Lifecycle
  readonly retryBudget: RetryBudget
  /** What statements on the pool have left on the primary's connections. */
  readonly poolSession: SessionState
  /** Under `max: 1`, keeps the pool's statements in order between the primary and the replicas. */
  readonly poolOrder: TurnQueue | null
  /** Says whether the `offload` option keeps the next eligible read on the primary. */
  readonly withholds: () => boolean
}

/**
 * - `routing`: waiting for its turn, its verdict or what it must see.
 * - `acquiring`: waiting for a node or a connection, or between two attempts.
 * - `running`: an attempt has its node.
 * - `holding`: a transaction or a reservation has its connection.
 */
type Phase = 'new' | 'routing' | 'acquiring' | 'running' | 'holding' | 'done'

const UNROUTED: Route = { to: 'primary', verdict: toPrimary('read', 'it has not been routed', false) }

let serials = 0

/** A statement, or a request for a connection, as `execute` takes it through its attempts. */
export abstract class Operation implements Placement, PoolUser {
  readonly serial = serials++
  phase: Phase = 'new'
  route: Route = UNROUTED
  /** The latest attempt. */
  attempt: Attempt | null = null
  /** The node's pool that counts this operation now, and its index among that node's users. */
  pool: Pool | null = null
  slot = -1

  // What the operation has been through, which selection and `decide` take into account.
  failures: { node: Node; error: unknown }[] | null = null
  retries = 0
  resends = 0
  declines = 0
  retriesWhenFull = 0
  awaitedReplica: Node | null = null
  queuedAt = 0
  waitingSince = 0
  replayWaitDeadline = 0
  sampleWaitDeadline = 0
  capacityWaitDeadline = 0

  protected turn: Turn | null = null
  /** Takes the operation out of whatever it is waiting in. */
  protected withdrawFromWait: (() => void) | null = null
  private stopWatchingBudget: (() => void) | null = null
  private queueTimer: NodeJS.Timeout | null = null

  constructor(
    readonly parts: ExecutionParts,
    readonly scope: Scope,
    readonly target: Target,
  ) {}

  /** Whether a server may have seen the latest attempt. */
  abstract readonly isSent: boolean
  abstract readonly unanswered: object | null
  /** Whether the caller has cancelled, or has had an error already. */
  abstract readonly isStopped: boolean
  abstract readonly canStartOver: boolean
  /** Whether a refusal by the server proves that nothing of the operation was committed. */
  abstract readonly cannotHaveCommitted: boolean
  abstract readonly isStreamed: boolean
  abstract readonly isFallbackSafe: boolean
  abstract readonly needsFirstPrimary: boolean
  abstract readonly connectedTo: Node | null
  abstract readonly hasIdleConnection: boolean
  /** The budget that the operation answers to. */
  protected abstract readonly budget: Budget | null
  /** Whether the operation belongs to a caller that the client let in before it began to end. */
  protected abstract readonly isAdmitted: boolean

  /** Waits for the operation's turn where it has to keep an order, and works out where it may run. */
  abstract chooseRoute(): Route | Promise<Route>
  /** Hands the attempt to the driver, which leads to `attempt.end`. */
  abstract send(attempt: Attempt): void
  /** Stops the operation at once, wherever it is. `errorFor` takes the words for what became of it. */
  abstract abort(errorFor: (state: string) => unknown): void
  abstract describe(attempt: Attempt, cause: FailedAttempt['cause']): FailedAttempt
  /** Whether a lost connection was one of the pool's open ones, which casts doubt on the others. */
  abstract mayHaveBrokenPool(error: unknown): boolean
  abstract onEvicted(cause: unknown): void
  abstract onSlow(cause: unknown): void
  /** Forgets the attempt in hand. If it is still queued in the driver, it will not be sent. */
  protected abstract abandonAttempt(): void
  /** Gives the caller an error. Only the first counts. */
  protected abstract reject(error: unknown, isAborted: boolean): void
  /** The driver's own bound on the wait for a connection, which holds for a wait with us too. */
  protected abstract queueLimit(): WaitLimit | null

  // A request for a connection has nothing to do at these steps: it writes nothing, and its caller hears of the grant.

  /** Notes what the last attempt wrote or saw, before the caller hears of it. */
  record(_attempt: Attempt, _outcome: Outcome): Promise<void> | null {
    return null
  }

  succeed(_value: unknown): void {}

  rerouteToPrimary(_wasRefused: boolean, _error: unknown): void {}

  stay(_detour: ReadReason): void {}

  isCallersError(_error: unknown): boolean {
    return false
  }

  get isDone(): boolean {
    return this.phase === 'done'
  }

  get wants(): Placement['wants'] {
    const { route } = this
    if (route.to === 'node') return route.node
    return route.to === 'withheld' ? 'primary' : route.to
  }

  get isLowPriority(): boolean {
    return this.scope.isLowPriority
  }

  get hasFailed(): boolean {
    return this.failures !== null
  }

  /** Whether the attempt is on a replica on the strength of what was known of that node, with no check of its own. */
  protected get reliesOnProof(): boolean {
    return isForReplica(this.route) && this.attempt?.check === null && this.attempt.detour === null
  }

  /** Throws where the client is ending, or the scope has run out. */
  open(): void {
    const { parts, budget } = this
    if (parts.lifecycle.isEnding && !this.isAdmitted) throw parts.driver.connectionError('CONNECTION_ENDED')
    this.phase = 'routing'
    parts.lifecycle.onOpened()
    if (budget === null) return
    const expire = (): void => this.abort((state) => spentError(budget, state))
    if (isSpent(budget)) expire()
    else this.stopWatchingBudget = watchBudget(budget, expire)
  }

  /** Joins a queue of turns. Null where the operation may go ahead now. */
  takeTurn(queue: TurnQueue, access: Access): Promise<void> | null {
    if (queue.waiting >= MAX_WAITING) throw queueFull()
    if (this.isDone) return null
    this.turn = queue.enter()
    return this.claim(access)
  }

  claim(access: Access): Promise<void> | null {
    const ahead = this.turn?.claim(access) ?? null
    if (ahead === null) return null
    this.queuedAt ||= runningTime()
    // An operation that was stopped while it waited has had its error, and must not go on to ask its session out of turn.
    return ahead.then(() => (this.isDone ? Promise.reject(cancelled()) : undefined))
  }

  whileWaiting<T>(wait: Promise<T>): Promise<T> {
    const limit = this.isDone || this.phase === 'running' || this.queueTimer ? null : this.queueLimit()
    if (limit) this.queueTimer = setTimeout(() => this.fail(limit.error()), limit.milliseconds)
    return wait
  }

  /** Gets the next attempt its node, and leaves that in `attempt`. Returns null where that took no waiting. */
  acquire(): Promise<void> | null {
    this.phase = 'acquiring'
    return this.parts.dispatcher.acquire(this)
  }

  onWait(_reason: WaitReason, withdraw: () => void): void {
    this.withdrawFromWait = withdraw
  }

  occupy(choice: Choice): void {
    this.pool = choice.node.pools.enter(this)
    this.startAttempt(choice, this.pool)
  }

  vacate(): void {
    const { attempt, pool } = this
    if (attempt === null || pool === null) return
    this.pool = null
    attempt.node.pools.leave(this, pool)
    if (this.isLowPriority) this.parts.dispatcher.onLowPriorityLeft()
  }

  onNodeAnswered({ node }: Attempt): void {
    node.answers++
  }

  /** For a lease that is taken on a statement's behalf, so that the statement's waits and tries stay bounded. */
  continueFrom({ queuedAt, waitingSince, replayWaitDeadline, failures, declines }: Operation): void {
    Object.assign(this, { queuedAt, waitingSince, replayWaitDeadline, failures, declines })
  }

  noteFailure(node: Node, error: unknown): void {
    this.failures = [...(this.failures ?? []).filter((failure) => failure.node !== node), { node, error }]
  }

  fail(error: unknown, isAborted = false): void {
    this.finish()
    this.reject(error, isAborted)
  }

  onRetired(): void {
    if (!this.isSent) this.endAttempt(RECALLED)
  }

  onUnexpectedServer(): void {
    if (this.reliesOnProof && this.canStartOver) this.endAttempt(RECALLED)
  }

  onUnreachable(): void {
    const node = this.attempt?.node
    if (!node || node.serverType === 'primary' || this.isSent || !this.canStartOver) return
    const error = node.spec.endpoint.connectionError('CONNECTION_CLOSED')
    this.parts.cluster.recordRead(node, false)
    this.endAttempt({ kind: 'node-lost', error, cause: error })
  }

  protected startAttempt(choice: Choice, pool: Pool | null): void {
    this.phase = 'running'
    this.attempt = new Attempt(choice, pool)
    this.withdrawFromWait = null
    this.stopQueueTimer()
    // Time spent in the driver's queue is no part of a later wait for a primary.
    if (!this.hasFailed) this.waitingSince = 0
  }

  /** Ends the attempt from our side, and leaves its node at once, since the node may be closing its pool. */
  protected endAttempt(outcome: Outcome): void {
    if (this.attempt === null || this.attempt.outcome !== null) return
    this.attempt.end(outcome)
    this.abandonAttempt()
    this.vacate()
  }

  protected stopBudget(): void {
    this.stopWatchingBudget?.()
    this.stopWatchingBudget = null
  }

  /** Lets go of everything that the operation holds. */
  protected finish(): void {
    const { phase } = this
    if (phase === 'done') return
    this.phase = 'done'
    this.withdrawFromWait?.()
    this.vacate()
    this.stopBudget()
    this.stopQueueTimer()
    this.onFinished()
    if (phase !== 'new') this.parts.lifecycle.onClosed()
  }

  protected onFinished(): void {
    this.turn?.end()
  }

  private stopQueueTimer(): void {
    if (this.queueTimer) clearTimeout(this.queueTimer)
    this.queueTimer = null
  }
}
