import { isFull } from '../../base/driver/faults.js'
import type {
  Connection,
  ConnectionSource,
  Pool,
  Query,
  TextRow,
  WaitLimit,
  Withdrawable,
} from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { Node } from '../../cluster/node.js'
import { toPrimary, type Verdict } from '../../routing/verdict.js'
import type { SessionState } from '../../session/session-state.js'
import { Settings } from '../../sql/settings.js'
import { type Attempt, RECALLED, REPLICA_BEHIND } from '../attempt.js'
import type { FailedAttempt } from '../decide.js'
import type { Target } from '../dispatch/target.js'
import { type Failure, type Observation, observe } from '../observation.js'
import { type ExecutionParts, Operation } from '../operation.js'
import type { RouteContext } from '../planner.js'
import { poolContextOf } from '../pool-origin.js'
import { isForReplica, type Route } from '../route.js'
import type { Budget, Scope } from '../scope/scope.js'
import type { WaitReason } from '../selection/snapshot.js'
import { execute } from '../statement-loop.js'
import { type Held, type Origin, StatementRun } from '../statement-run.js'
import { type Turn, TurnQueue } from '../turn-queue.js'

/** A routed connection, for the leases that it takes. */
export interface LeaseOwner {
  /** The session that a connection on the primary serves, and whose settings one on a replica is given. */
  readonly context: RouteContext
  /** The caller's own connection to a primary, or null where the node's pool serves. */
  sourceOn(node: Node): ConnectionSource | null
  readonly connectedTo: Node | null
  /** Whether the lease queues with the pool's statements under `max: 1`. */
  readonly usesPool: boolean
  onWaitForPrimary(isWaiting: boolean): void
  /** Called once, when a lease sends no more statements because its connection is gone. */
  onLeaseLost(node: Node, error: unknown): void
}

const EXPLANATIONS = { transaction: 'it runs in a transaction', reserved: 'it runs on a reserved connection' }

/**
 * One connection, held for a transaction or a reservation. `execute` gets it the connection, as it gets a statement its
 * answer, and the lease then stays on that node as the origin of the statements that are sent on it.
 * `T` is what the caller is waiting for.
 */
export abstract class Lease<T> extends Operation implements Origin, Held {
  readonly result: Promise<T>
  readonly running = new Set<StatementRun>()
  /** Statements are pipelined, except those that need the connection to themselves. */
  readonly turns = new TurnQueue()
  /** A lease's statements are not known when it is routed. */
  readonly statement = null
  readonly query = null
  readonly isConnection = true
  readonly isReplaceable = false
  readonly hasOwnConnection = true
  readonly hasIdleConnection = false
  /** The rows of a lease's statements reach the caller before the lease has ended. */
  readonly isStreamed = true
  readonly isFallbackSafe = true
  readonly needsFirstPrimary = false
  readonly cannotHaveCommitted = true
  /** Both are set at the grant. */
  connection!: Connection
  session!: SessionState
  /** Why no more statements are sent. */
  stopped: Failure | null = null
  /** Whether the connection is known to be gone. */
  protected isClosed = false
  protected isGranted = false
  protected request: Withdrawable<unknown> | null = null
  protected resolveResult: (value: T) => void = ignore
  private rejectResult: (error: unknown) => void = ignore
  /** The settings of the caller's session, for a connection that is not that session. */
  private carried: Settings | null = null
  private observation: Observation | null = null

  constructor(
    parts: ExecutionParts,
    scope: Scope,
    target: Target,
    readonly reason: 'transaction' | 'reserved',
    protected readonly owner: LeaseOwner | null,
  ) {
    super(parts, scope, target)
    this.result = new Promise((resolve, reject) => {
      this.resolveResult = resolve
      this.rejectResult = reject
    })
    if (owner === null || reason === 'transaction') this.observe('BEGIN')
  }

  start(): Promise<T> {
    void execute(this)
    return this.result
  }

  get node(): Node {
    return (this.attempt as Attempt).node
  }

  get isReadOnly(): boolean {
    return isForReplica(this.route)
  }

  /** Whether the connection is gone, or has been given up on. */
  get isLost(): boolean {
    return this.isClosed || this.stopped !== null
  }

  get isSent(): boolean {
    return this.isGranted
  }

  get isStopped(): boolean {
    return this.isDone
  }

  get unanswered(): object | null {
    const [oldest = null] = this.running
    return oldest
  }

  get canStartOver(): boolean {
    return !this.isGranted && this.parts.cluster.isMonitored && typeof this.target === 'string'
  }

  get connectedTo(): Node | null {
    return this.owner?.connectedTo ?? null
  }

  protected get budget(): Budget | null {
    return this.scope.budget
  }

  protected get isAdmitted(): boolean {
    return this.owner !== null
  }

  // Getting the connection.

  chooseRoute(): Route | Promise<Route> {
    const { poolOrder } = this.parts
    const isOrdered = poolOrder !== null && typeof this.target === 'string' && (this.owner?.usesPool ?? true)
    return isOrdered ? this.routeInOrder(poolOrder) : this.routeNow()
  }

  private async routeInOrder(poolOrder: TurnQueue): Promise<Route> {
    // A query reaches the queue a microtask after it is started, and a lease must not overtake it.
    await null
    await this.takeTurn(poolOrder, this.target === 'replica' ? 'read' : 'write')
    const route = await this.routeNow()
    await this.claim('write')
    return route
  }

  private routeNow(): Route | Promise<Route> {
    const { parts, target, reason } = this
    const verdict = toPrimary(reason, EXPLANATIONS[reason])
    if (typeof target === 'object') return { to: 'node', node: target, verdict }
    if (target !== 'replica' || !parts.cluster.isMonitored) return { to: 'primary', verdict }
    const context = this.owner?.context ?? poolContextOf(parts)
    if (context.session.transaction.mayBeOpen) return { to: 'primary', verdict }
    return parts.planner.routeToReplica(this, context, { ...verdict, target: 'replica', mayWrite: false })
  }

  override onWait(reason: WaitReason, withdraw: () => void): void {
    super.onWait(reason, withdraw)
    this.owner?.onWaitForPrimary(reason === 'topology')
  }

  /** Where the attempt's connection comes from. */
  protected sourceFor({ node, pool }: Attempt): ConnectionSource {
    this.owner?.onWaitForPrimary(false)
    return (node.serverType === 'primary' && this.owner?.sourceOn(node)) || (pool as Pool)
  }

  /** Whether the attempt still wants this connection, and finds it fresh. If not, the connection is to be given up. */
  protected async passesCheck(attempt: Attempt, connection: Connection, sequel = ''): Promise<boolean> {
    const { check } = attempt
    if (check && attempt.outcome === null) {
      const rows = await connection.run(check.statement + sequel)
      if (attempt.outcome === null && !check.accepts(rows)) attempt.end(REPLICA_BEHIND)
    }
    return attempt.outcome === null
  }

  protected grant(attempt: Attempt, connection: Connection): void {
    const { poolSession, poolOrder, policy } = this.parts
    const home = this.owner?.context.session ?? poolSession
    const isHome = attempt.node.serverType === 'primary'
    this.connection = connection
    this.session =
      isHome && home.kind === 'own' ? home : home.fork(isHome, this.owner !== null || policy.transactions === 'split')
    this.carried = isHome ? null : home.settings
    this.isGranted = true
    this.phase = 'holding'
    this.observation = null
    // Statements that are started from here on have no order to keep with the lease, unless others are still behind it.
    if (poolOrder?.waiting === 1) this.turn?.end()
    attempt.end({ kind: 'result', value: connection })
  }

  /** The caller has stopped waiting for the connection. */
  withdraw(error: unknown): void {
    if (this.isGranted || this.isDone) return
    this.endAttempt(RECALLED)
    this.fail(error, true)
  }

  describe({ node }: Attempt, cause: FailedAttempt['cause']): FailedAttempt {
    return {
      cause,
      canStartOver: this.canStartOver,
      wasSent: false,
      mayHaveWritten: false,
      wasOnPrimary: node.serverType === 'primary',
      isSplit: false,
      carriedSettings: false,
      mayAskPrimary: false,
      isNodeUp: node.health === 'up',
      retries: this.retries,
      resends: 0,
    }
  }

  /** A second pool would compete with the first for a full server, so one that was only refused is kept. */
  mayHaveBrokenPool(error: unknown): boolean {
    return !isFull(error)
  }

  onSlow(): void {
    if (this.parts.dispatcher.hasAlternative(this, this.node)) this.onUnreachable()
  }

  protected abandonAttempt(): void {
    void this.request?.cancel?.()
    this.request = null
  }

  protected queueLimit(): WaitLimit | null {
    return this.parts.driver.queueLimit(null)
  }

  // The lease as the origin of statements.

  /** `connection` is the handle's own, which differs inside a savepoint. */
  run(query: Query, connection: Connection, scope: Scope, onDone: (() => void) | null = null): void {
    const outer = this.scope
    // A handle that is used outside the scope that it was made in keeps that scope's session, role and settings.
    const inherits = (outer.session && !scope.session) || (outer.settings && !scope.settings)
    const within = inherits
      ? { ...scope, session: scope.session ?? outer.session, settings: scope.settings ?? outer.settings }
      : scope
    const target = this.target === 'auto' && scope.target === 'primary' ? 'primary' : this.target
    new StatementRun(this.parts, this, query, within, target, connection).start(onDone)
  }

  routeStatement(run: StatementRun): Route | Promise<Route> {
    const { session } = this
    const { transaction } = session
    const settings = this.settingsFor(run.scope)
    const maySplit = run.statement?.outline.kind === 'read' && session.isSplit
    // How settings are given depends on whether a transaction is open, and on whether it has had its scope's yet.
    const isUnsettled = transaction.boundariesInFlight > 0 || transaction.pendingCommands.length > 0
    const changesSettings = transaction.differsFrom(settings) || (settings !== null && isUnsettled)
    const ahead = run.takeTurn(this.turns, maySplit || changesSettings || run.isInterruptible ? 'alone' : 'write')
    const routeNow = (): Route | Promise<Route> => this.parts.planner.routeOf(run, this.contextFor(run))
    if (ahead === null) return routeNow()
    return ahead.then(() => (session.isSplit ? run.claim('alone') : null)).then(routeNow)
  }

  /** A statement on this connection stays here, except for a read that a split transaction lets go. */
  contextFor({ handleConnection }: StatementRun): RouteContext {
    const { session } = this
    const reason = session.transaction.mayBeOpen && this.owner !== null ? 'transaction' : this.reason
    const detour = this.attempt?.detour
    const mayLeave = session.isSplit && this.target === 'auto' && !this.isLost
    const staying: Verdict = toPrimary(detour && detour !== 'offload' ? detour : reason, EXPLANATIONS[reason], false)
    const ask = (text: string): Promise<TextRow[]> => (handleConnection ?? this.connection).run(text)
    return { session, blocker: mayLeave ? session.blocker : staying, ask: () => (this.isLost ? null : ask) }
  }

  connectionFor(): Held {
    if (this.stopped) throw this.stopped.error
    return this
  }

  onStatementFinished(_run: StatementRun, turn: Turn | null): void {
    turn?.end()
  }

  settingsFor(scope: Scope): Settings | null {
    return Settings.merge(this.carried, scope.settings)
  }

  verifyTransaction(): Promise<boolean> | null {
    return null
  }

  /** Runs a statement of our own, after those that have been started. */
  runOwn(connection: Connection, text: string): Promise<TextRow[]> {
    return this.turns.run('write', () => (this.stopped ? Promise.reject(this.stopped.error) : connection.run(text)))
  }

  // Losing the connection.

  onConnectionError(error: unknown): void {
    if (this.isClosed) return
    this.isClosed = true
    if (this.pool) this.parts.monitor.onConnectionLoss(this.node, this.pool, error, true)
  }

  /** The connection is gone, and the driver leaves it to us to fail the statements on it. */
  protected onLost(error: unknown): void {
    this.onConnectionError(error)
    this.stop({ error })
  }

  /** Sends no more statements, and gives up on those that are running. */
  protected stop(failure: Failure, errorOfStatements: unknown = failure.error): void {
    this.stopped ??= failure
    for (const run of [...this.running]) run.onConnectionGone(errorOfStatements)
  }

  /** Tells the pool what was left on its connection. A routed connection does that for itself. */
  protected handBackSession(): void {
    if (this.owner === null && !this.isReadOnly && this.node.serverType === 'primary')
      this.parts.poolSession.absorb(this.session)
  }

  /** A failure from here on is reported as that of `command`. */
  protected observe(command: string): Observation | null {
    this.observation = observe(this.parts.telemetry, command, this.scope)
    return this.observation
  }

  protected reject(error: unknown, isAborted: boolean): void {
    this.rejectResult(error)
    this.observation?.report(this.reason, false, { error, isAborted })
    this.observation = null
  }

  protected override onFinished(): void {
    if (!this.isGranted) this.owner?.onWaitForPrimary(false)
    super.onFinished()
  }
}
