import { isConnectionLoss } from '../base/driver/faults.js'
import type { Connection, Prelude, Query, QueryObserver, QueryTarget, WaitLimit } from '../base/driver/port.js'
import { codeOf, ignore } from '../base/errors.js'
import type { ReadReason } from '../base/telemetry/reasons.js'
import type { Node } from '../cluster/node.js'
import type { CommitIntent } from '../consistency/write-log.js'
import { REFUSED } from '../routing/router.js'
import type { Statement } from '../routing/statement-cache.js'
import { toPrimary } from '../routing/verdict.js'
import { preludeOf } from '../session/prelude.js'
import type { SessionState } from '../session/session-state.js'
import { sessionUseOf } from '../session/session-use.js'
import { BARE, type Surroundings } from '../session/transaction-state.js'
import type { Settings } from '../sql/settings.js'
import { type Attempt, type Outcome, REPLICA_BEHIND } from './attempt.js'
import { decide, type FailedAttempt } from './decide.js'
import type { Choice } from './dispatch/placement.js'
import { cancelled, outcomeUnknown } from './dispatch/refusals.js'
import type { Target } from './dispatch/target.js'
import { countRead, type Failure, type Observation, observe, warnOfDenial } from './observation.js'
import { type ExecutionParts, Operation } from './operation.js'
import type { RouteRequest } from './planner.js'
import { announceCommit, type Recordable, recordAbandoned, recordStatement } from './record.js'
import { isForReplica, type Route, requirementOf } from './route.js'
import { type Budget, currentFrame, runInFrame, type Scope } from './scope/scope.js'
import { execute } from './statement-loop.js'
import type { Turn } from './turn-queue.js'

/** What a statement was sent on: the pool, a held connection or a routed connection. */
export interface Origin {
  readonly session: SessionState
  /** False for the pool. A connection's statements still run while the client is ending. */
  readonly isConnection: boolean
  /** Whether the statement may move to another node, as far as its session is concerned. */
  readonly isReplaceable: boolean
  /** Whether a read that needs the primary after all has a connection of the caller's to run on. */
  readonly hasOwnConnection: boolean
  /** Waits for the statement's turn, and works out its route. */
  routeStatement(run: StatementRun): Route | Promise<Route>
  /** The held connection for a statement that does not go to a replica, or null where the pool serves. */
  connectionFor(run: StatementRun): Held | Promise<Held> | null
  /** Has to end the statement's turn, now or later. */
  onStatementFinished(run: StatementRun, turn: Turn | null): void
}

/** A transaction's or a reservation's connection, as its statements see it. */
export interface Held {
  readonly node: Node
  readonly connection: Connection
  readonly session: SessionState
  /** The connection was meant for a replica, so nothing on it writes. */
  readonly isReadOnly: boolean
  readonly isLost: boolean
  /** The statements that have been sent on the connection and have not ended. */
  readonly running: Set<StatementRun>
  settingsFor(scope: Scope): Settings | null
  /** Where each transaction may reach another server: whether the one that has just begun is on a fresh one. */
  verifyTransaction(): Promise<boolean> | null
  onConnectionError(error: unknown): void
}

const INSUFFICIENT_PRIVILEGE = '42501'

/** One statement of the application's, across its attempts. */
export class StatementRun extends Operation implements QueryObserver, RouteRequest, Recordable {
  readonly statement: Statement | null
  /** The connection of the latest attempt, unless that went to a node's pool. */
  held: Held | null = null
  writeStartedAt = -1
  intent: CommitIntent | null = null
  protected readonly budget: Budget | null
  private observation: Observation | null
  /** The attempt that the driver has been given. `query.sent` says nothing of a later one. */
  private sentAttempt: Attempt | null = null
  /** Why a read that was meant for a replica goes back to its session. */
  private detour: ReadReason | null = null
  /** The replica that lacked a privilege for the statement. */
  private deniedBy: Node | null = null
  private surroundings: Surroundings = BARE
  /** Set while an attempt is running in the statement's own session. */
  private leaveSession: (() => void) | null = null
  private onDone: (() => void) | null = null
  /** Set once the caller has had its error while the server still had the statement: the cancel request. */
  private interruption: Promise<void> | null = null

  /** `handleConnection` is the handle's own connection, inside a savepoint of the origin's transaction. */
  constructor(
    parts: ExecutionParts,
    private readonly origin: Origin,
    readonly query: Query,
    scope: Scope,
    target: Target,
    readonly handleConnection: Connection | null = null,
  ) {
    super(parts, scope, target)
    this.statement = parts.planner.statementOf(query, scope, origin.session)
    this.observation = observe(parts.telemetry, this.statement?.outline.command, scope)
    this.budget = scope.budget && this.statement && mustGetThrough(this.statement) ? null : scope.budget
  }

  /** `onDone` is called when the statement has ended, just before its caller hears of that. */
  start(onDone: (() => void) | null = null): void {
    this.onDone = onDone
    this.query.observer = this
    void execute(this)
  }

  get isSent(): boolean {
    return this.attempt !== null && this.attempt === this.sentAttempt && this.query.sent
  }

  get unanswered(): object | null {
    return this.isSent ? this : null
  }

  get isStopped(): boolean {
    return this.query.stopped
  }

  get canStartOver(): boolean {
    const { query } = this
    const isMovable = this.held === null || this.origin.isReplaceable
    return (
      isMovable &&
      this.parts.cluster.isMonitored &&
      typeof this.target === 'string' &&
      !query.stopped &&
      !query.delivered
    )
  }

  get cannotHaveCommitted(): boolean {
    const outline = this.statement?.outline
    return outline?.isSingle === true && outline.kind !== 'opaque' && this.origin.session.blocker === null
  }

  get isStreamed(): boolean {
    return this.query.hasCallbacks || this.query.isStream
  }

  get isFallbackSafe(): boolean {
    return (
      this.target !== 'replica' || (this.statement?.outline.kind !== 'write' && this.route.verdict.reason !== 'write')
    )
  }

  get needsFirstPrimary(): boolean {
    const { statement, route } = this
    if (statement?.outline.effects !== null) return true
    return route.to === 'primary' && statement.outline.kind === 'read' && route.verdict.reason !== 'write'
  }

  get connectedTo(): null {
    return null
  }

  get hasIdleConnection(): boolean {
    return this.origin.hasOwnConnection && this.target !== 'replica'
  }

  /** Whether a scope's timeout or signal may stop the statement, so that nothing may be pipelined behind it. */
  get isInterruptible(): boolean {
    return this.budget !== null
  }

  protected get isAdmitted(): boolean {
    return this.origin.isConnection
  }

  get ranIn(): SessionState | null {
    const { session } = this.origin
    if (this.held) return this.held.session
    return this.attempt?.node.serverType === 'primary' && session.kind !== 'own' ? session : null
  }

  get wasInterrupted(): boolean {
    return this.interruption !== null
  }

  get isWrite(): boolean {
    const { route, held, attempt } = this
    if (!route.verdict.mayWrite || this.query.onlyDescribes || attempt === null) return false
    const isStandby = attempt.node.description?.standby === true
    if (held) return !held.isReadOnly && !isStandby
    const isMeantToRead = route.to === 'node' ? this.statement?.outline.kind === 'read' : route.to !== 'primary'
    return !(isMeantToRead && isStandby)
  }

  chooseRoute(): Route | Promise<Route> {
    return this.origin.routeStatement(this)
  }

  override acquire(): Promise<void> | null {
    this.held = null
    this.attempt = null
    const isForSession = this.route.to === 'primary' || this.route.to === 'node'
    const held = isForSession ? this.origin.connectionFor(this) : null
    if (held) return this.runOn(held, null)
    const selecting = super.acquire()
    // A read that waits for a replica need not hold up the reads behind it.
    if (selecting && !isForSession) this.turn?.allowOverlap()
    return selecting ? selecting.then(() => this.returnToSession() ?? undefined) : this.returnToSession()
  }

  override occupy(choice: Choice): void {
    const isOwnPrimary = choice.node.serverType === 'primary' && this.origin.hasOwnConnection
    if (isOwnPrimary) this.stay(choice.detour ?? 'no-replica')
    else super.occupy(choice)
  }

  override stay(detour: ReadReason): void {
    this.detour = detour
  }

  private async returnToOwnConnection(detour: ReadReason): Promise<void> {
    const held = this.origin.connectionFor(this)
    if (held) return (await this.runOn(held, detour)) ?? undefined
    this.route = { to: 'primary', verdict: { ...this.route.verdict, target: 'primary', reason: 'transaction' } }
    await super.acquire()
  }

  /** `stay` leaves a read without an attempt, to say that it runs on its caller's own connection after all. */
  private returnToSession(): Promise<void> | null {
    return this.attempt !== null || this.isDone ? null : this.returnToOwnConnection(this.detour as ReadReason)
  }

  private runOn(held: Held | Promise<Held>, detour: ReadReason | null): Promise<void> | null {
    if (held instanceof Promise) return held.then((granted) => this.runOn(granted, detour) ?? undefined)
    if (this.isDone) return null
    this.held = held
    this.startAttempt({ node: held.node, check: null, detour }, null)
    return null
  }

  /** For an origin that makes the statement wait for a connection. */
  waitWith(withdraw: () => void): void {
    this.withdrawFromWait = withdraw
  }

  send(attempt: Attempt): void {
    const { parts, query, isWrite } = this
    if (query.stopped) throw cancelled()
    if (isWrite && this.writeStartedAt < 0) this.writeStartedAt = parts.footprints.beforeWrite(query)
    if (isWrite) this.intent ??= announceCommit(this, this.held?.running.size ?? parts.poolOrder?.overlapping ?? 0)
    if (this.intent === null) this.transmit(attempt)
    else
      this.intent.ready
        .then(() => attempt.outcome === null && !this.isDone && this.transmit(attempt))
        .catch((error) => this.fail(error))
  }

  private transmit(attempt: Attempt): void {
    const { query, statement, held } = this
    const prelude = this.preludeFor(attempt)
    if (statement) this.leaveSession = this.ranIn?.onSending(statement, query, this.route.verdict) ?? null
    this.observation?.onSent(attempt.node)
    held?.running.add(this)
    this.sentAttempt = attempt
    const target: QueryTarget = held ? (this.handleConnection ?? held.connection) : (attempt.pool as QueryTarget)
    // A cancel request hits whichever query is at the head of the pipeline, and a slow report must hold up no urgent query.
    const isExclusive = this.isInterruptible || (held === null && this.isLowPriority)
    // A connection opened inside a scope would keep that scope for all its later events.
    if (held !== null || currentFrame() === undefined) query.send(target, isExclusive, prelude)
    else runInFrame(undefined, () => query.send(target, isExclusive, prelude))
    this.turn?.allowOverlap()
  }

  private preludeFor({ check }: Attempt): Prelude | null {
    const { statement, held, scope } = this
    // Even on a standby, a procedure could end the transaction that holds its settings.
    const onlyReads = statement?.outline.kind === 'read' && !this.isWrite
    if (held === null) {
      const settings = this.ranIn ? scope.settings : this.origin.session.settingsForRead(scope.settings)
      return preludeOf(check, settings, onlyReads)
    }
    this.surroundings = held.session.transaction.surround(statement as Statement, held.settingsFor(scope), onlyReads)
    return this.surroundings.prelude
  }

  onResult(value: unknown): void {
    const attempt = this.attempt as Attempt
    const { held, statement } = this
    const result: Outcome = { kind: 'result', value }
    const verifying = held && statement?.outline.effects?.begins ? held.verifyTransaction() : null
    // A pooler may have kept the read through a crash. If so, `onUnexpectedServer` recalls it before that check ends.
    const crashCheck = held === null && this.reliesOnProof ? attempt.node.address.pendingCrashCheck : null
    if (verifying) void verifying.then((isFresh) => attempt.end(isFresh ? result : REPLICA_BEHIND))
    else if (crashCheck) void crashCheck.then(() => attempt.end(result))
    else attempt.end(result)
  }

  onError(error: unknown): void {
    this.attempt?.end({ kind: 'error', error })
    if (!this.query.isCallersError(error) && isConnectionLoss(error)) this.held?.onConnectionError(error)
  }

  onDeclined(): void {
    this.attempt?.end(REPLICA_BEHIND)
  }

  onCancel(error: Error): void {
    this.fail(error)
  }

  onFirstRows(): void {
    const { session } = this.scope
    if (session && this.attempt) this.parts.writeLog.noteRead(this.attempt.node, session)
  }

  override onNodeAnswered(attempt: Attempt): void {
    const { node, pool } = attempt
    node.answers++
    if (pool && node.serverType !== 'primary') this.parts.cluster.recordRead(node, true)
    this.parts.retryBudget.earn()
  }

  override onUnexpectedServer(): void {
    if (!this.isWrite) super.onUnexpectedServer()
  }

  onSlow(cause: unknown): void {
    const attempt = this.attempt as Attempt
    const mayMove = decide(this.describe(attempt, 'node-fault'), this.parts.policy.retries) !== 'finish'
    if (mayMove && this.parts.dispatcher.hasAlternative(this, attempt.node)) this.onEvicted(cause)
  }

  onEvicted(cause: unknown): void {
    const { node } = this.attempt as Attempt
    const lost = Object.assign(node.spec.endpoint.connectionError('CONNECTION_CLOSED'), { cause })
    this.onConnectionGone(this.isWrite && this.isSent ? outcomeUnknown(node, 'this statement', cause) : lost, cause)
  }

  /** No answer will come on the attempt's connection. */
  onConnectionGone(error: unknown, cause: unknown = error): void {
    this.endAttempt({ kind: 'node-lost', error, cause })
  }

  describe({ node }: Attempt, cause: FailedAttempt['cause']): FailedAttempt {
    const { cluster, policy } = this.parts
    const { session } = this.origin
    const hasPrimary = cluster.writers.length > 0
    const isAway = this.ranIn === null && this.target === 'auto'
    return {
      cause,
      canStartOver: this.canStartOver,
      wasSent: this.isSent,
      mayHaveWritten: this.isWrite,
      wasOnPrimary: node.serverType === 'primary',
      isSplit: isAway && this.route.to === 'ready-replica',
      carriedSettings: isAway && session.settings !== null && hasPrimary && !this.isWrite,
      mayAskPrimary:
        this.target === 'auto' && hasPrimary && (this.scope.consistency ?? policy.consistency) !== 'strong',
      isNodeUp: node.health === 'up',
      retries: this.retries,
      resends: this.resends,
    }
  }

  override rerouteToPrimary(wasRefused: boolean, error: unknown): void {
    const [{ node }, code] = [this.attempt as Attempt, codeOf(error)]
    const explanation = `${node.name} gave ${code ? `the error ${code}` : 'an error'}, which the primary might not give`
    if (code === INSUFFICIENT_PRIVILEGE) this.deniedBy = node
    if (wasRefused && this.statement) this.parts.router.noteRefusal(this.statement)
    const verdict = wasRefused ? REFUSED : toPrimary('refused', explanation, this.route.verdict.mayWrite)
    this.route = { to: 'primary', verdict }
  }

  override isCallersError(error: unknown): boolean {
    return this.query.isCallersError(error)
  }

  mayHaveBrokenPool(): boolean {
    return this.isSent
  }

  abort(errorFor: (state: string) => unknown): void {
    const { attempt, query, parts } = this
    // An attempt that has ended is about to be answered, or to be tried again.
    if (this.isDone || attempt?.outcome?.kind === 'result') return
    this.origin.session.transaction.wasCutShort = true
    if (attempt === null || !this.isSent) {
      this.abandonAttempt()
      this.fail(errorFor('before this query was sent'), true)
      return
    }
    const isInDoubt = this.isWrite && !this.ranIn?.transaction.isSurelyOpen
    const error = errorFor(`while ${attempt.node.name} ran this query${isInDoubt ? ', so its outcome is unknown' : ''}`)
    this.stopBudget()
    if (isInDoubt) recordAbandoned(this, attempt.node, error)
    if (parts.lifecycle.isDestroyed) this.finish()
    else if (attempt.outcome === null) this.interruption ??= query.interrupt().catch(ignore)
    this.reject(error, true)
  }

  override record(attempt: Attempt, outcome: Outcome): Promise<void> | null {
    const { parts, statement, held } = this
    if (outcome.kind !== 'result' && !this.isSent) return null
    if (statement) countRead(parts.telemetry, statement, this.route, attempt)
    this.exitSession()
    if (held === null) return recordStatement(this, attempt.node, outcome, null)
    if (outcome.kind === 'result' && this.surroundings.prelude?.opensTransaction === false)
      held.session.transaction.onPendingCommandsRun()
    const status = held.isLost ? undefined : held.connection.transactionStatus
    return recordStatement(this, attempt.node, outcome, { settings: held.settingsFor(this.scope), status })
  }

  override succeed(value: unknown): void {
    if (this.deniedBy) warnOfDenial(this.parts.telemetry, this.deniedBy)
    this.finish()
    this.query.resolve(value)
    this.report(null)
  }

  protected reject(error: unknown, isAborted: boolean): void {
    this.query.reject(error)
    this.report({ error, isAborted })
  }

  protected abandonAttempt(): void {
    this.query.abandon()
  }

  protected queueLimit(): WaitLimit | null {
    return this.origin.isConnection ? null : this.parts.driver.queueLimit(this.query)
  }

  override vacate(): void {
    this.held?.running.delete(this)
    this.exitSession()
    super.vacate()
  }

  /** The connection runs nothing else until an inner scope's settings are undone and a cancel request has landed. */
  protected override onFinished(): void {
    const { held, turn, interruption } = this
    this.intent?.cancel()
    this.onDone?.()
    const undo = held && !held.isLost ? this.surroundings.undo?.() : null
    if (!undo && !(held && interruption)) {
      this.origin.onStatementFinished(this, turn)
      return
    }
    // If the undoing fails, the transaction has failed, and its rollback undoes the same.
    void Promise.resolve(interruption)
      .then(() => (undo ? (this.handleConnection ?? (held as Held).connection).run(undo) : null))
      .catch(ignore)
      .then(() => this.origin.onStatementFinished(this, turn))
  }

  private exitSession(): void {
    this.leaveSession?.()
    this.leaveSession = null
  }

  private report(failure: Failure | null): void {
    const { observation, route, attempt } = this
    if (observation === null) return
    this.observation = null
    const detour = attempt?.detour ?? null
    const reason = this.target === 'replica' && isForReplica(route) ? 'target' : route.verdict.reason
    const hasWaited = this.awaitedReplica !== null || this.declines > 0 || detour === 'not-fresh'
    const waitedFor = (hasWaited && requirementOf(route)?.cause) || null
    observation.report(detour ?? reason, detour !== null && route.to !== 'withheld', failure, waitedFor)
  }
}

/**
 * A scope's timeout or signal never refuses or interrupts BEGIN, ROLLBACK or a savepoint command. Libraries do not expect
 * those to fail, and would lose their connection, or release it inside a transaction.
 */
function mustGetThrough(statement: Statement): boolean {
  const { command } = statement.outline
  return (
    command === 'SAVEPOINT' || (sessionUseOf(statement).control === 'only' && !/^(COMMIT|END|PREPARE)$/.test(command))
  )
}
