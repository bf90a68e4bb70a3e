import { isConnectionLoss, isFull, isOutage } from '../../base/driver/faults.js'
import type { Connection, Pool, Query, TextRow, WaitLimit, Withdrawable } from '../../base/driver/port.js'
import { codeOf, ignore } from '../../base/errors.js'
import type { Policy } from '../../base/options/schema.js'
import type { ReadReason } from '../../base/telemetry/reasons.js'
import { queueMicrotask, runningTime } from '../../base/time.js'
import type { Monitor } from '../../cluster/monitor/monitor.js'
import type { Node } from '../../cluster/node.js'
import type { Footprint } from '../../consistency/footprint/footprints.js'
import type { FreshnessCheck } from '../../consistency/freshness.js'
import type { WriteLog } from '../../consistency/write-log.js'
import { type Reason, toPrimary, type Verdict } from '../../routing/verdict.js'
import { HeldTransaction } from '../../session/held-transaction.js'
import type { PoolState } from '../../session/pool-state.js'
import type { Effects } from '../../sql/effects.js'
import { Settings } from '../../sql/settings.js'
import type { Access } from '../dispatch/ordered-queue.js'
import type { Target } from '../dispatch/target.js'
import { type Failure, type Observation, observe } from '../observation.js'
import { Operation, type OperationParts, type Owner } from '../operation.js'
import type { Planner } from '../planner.js'
import type { Scope } from '../scope/scope.js'
import { type ConnectionHolder, LeasedQuery, type LeasedQueryParts } from './leased-query.js'

export interface LeaseParts extends OperationParts, LeasedQueryParts {
  readonly monitor: Monitor
  readonly planner: Planner
  readonly policy: Policy
  readonly state: PoolState
  readonly writeLog: WriteLog
}

const verdictsFor = (reason: Reason, explanation: string): Record<Verdict['target'], Verdict> => ({
  primary: toPrimary(reason, explanation),
  replica: { target: 'replica', reason, explanation, mayWrite: false },
})

const VERDICTS = {
  transaction: verdictsFor('transaction', 'it is a transaction'),
  reserved: verdictsFor('reserved', 'it is a reserved connection'),
}

/** One connection, held for a transaction or a reservation. `T` is what its caller is waiting for. */
export abstract class Lease<T> extends Operation<LeaseParts> implements ConnectionHolder {
  readonly looksLikeRead = false
  readonly result: Promise<T>
  readonly transaction = new HeldTransaction()
  /** Why no more queries are sent. */
  stopped: Failure | null = null
  /** Whether the connection is known to be gone. */
  protected isClosed = false
  protected isGranted = false
  /** What must be over before the connection is given anything else: a cancel request, or a query that is held back. */
  protected holdUp: Promise<void> | null = null
  protected readonly queries = new Set<LeasedQuery>()
  protected request: Withdrawable<unknown> | null = null
  protected resolveResult: (value: T) => void = ignore
  private rejectResult: (error: unknown) => void = ignore
  /** Its queries have come with other settings than its own, so each has to wait for the last. */
  private hasInnerScopes = false
  private lastQuery: LeasedQuery | null = null
  private observation: Observation | null = null

  constructor(
    parts: LeaseParts,
    scope: Scope,
    target: Target,
    readonly reason: 'transaction' | 'reserved',
    owner: Owner | null = null,
  ) {
    super(parts, scope, target, owner)
    this.result = new Promise((resolve, reject) => {
      this.resolveResult = resolve
      this.rejectResult = reject
    })

    this.observe('BEGIN')
  }

  /** A statement on this connection has ended. */
  abstract onQueryEnded(effects: Effects | null, written: Footprint | null, scope: Scope): void

  /** Whether its connection is gone, or has been given up on. */
  get isLost(): boolean {
    return this.isClosed || this.stopped !== null
  }

  get isSent(): boolean {
    return this.isGranted
  }

  get unanswered(): object | null {
    const [oldest = null] = this.queries
    return oldest
  }

  start(): void {
    if (!this.open()) return
    // A query reaches the ordered queue a microtask after it is started, and a lease must not overtake it.
    if (this.parts.orderedQueue) queueMicrotask(() => this.proceed())
    else this.proceed()
  }

  get sharesSession(): boolean {
    return this.requirement === null
  }

  plan(): Access | null {
    if (this.verdict === null && !this.isResolving) {
      const isMeantForReplica = this.target === 'replica' && this.parts.cluster.isMonitored
      const objection = isMeantForReplica ? this.parts.planner.objectionToReplica(null) : null
      if (objection instanceof Promise) this.resumeAfter(objection, (found) => this.adopt(found === null))
      else this.adopt(isMeantForReplica && objection === null)
    }
    return this.verdict && 'lease'
  }

  /** A handle that is used outside the scope that it was made in keeps that scope's role and settings. */
  settingsFor(scope: Scope): Settings | null {
    const carried = this.parts.single?.settingsOn(this.node) ?? null
    return Settings.merge(carried, scope.settings ?? this.scope.settings)
  }

  run(
    query: Query,
    connection: Connection,
    scope: Scope,
    reason: ReadReason = this.fallback ?? this.reason,
  ): LeasedQuery {
    const leased = new LeasedQuery(this.parts, this, query, scope, reason)
    this.hasInnerScopes ||= scope.settings !== null && scope.settings !== this.scope.settings
    const ahead = this.mustAwaitOthers(scope) ? this.lastQuery : null

    this.queries.add(leased)
    this.lastQuery = leased
    leased.watchBudget()
    if (this.holdUp || ahead)
      this.hold(Promise.all([this.holdUp, ahead?.whenLeft()]).then(() => leased.start(connection)))
    else leased.start(connection)
    return leased
  }

  /** Runs a statement of our own, once nothing holds the connection up. */
  async runOwn(connection: Connection, text: string): Promise<TextRow[]> {
    if (this.holdUp) await this.whenClear()
    if (this.stopped) throw this.stopped.error
    return connection.run(text)
  }

  /** The caller has stopped waiting for the connection. */
  withdraw(error: unknown): void {
    if (this.isGranted || this.isDone) return
    this.abandonRequest()
    this.fail(error, true)
  }

  onRetired(): void {
    if (this.isGranted) return
    this.abandonRequest()
    this.moveOn()
  }

  onUnexpectedServer(): void {
    if (this.reliesOnProof) this.onRetired()
  }

  onSlow(): void {
    if (this.node && this.parts.dispatcher.hasAlternative(this, this.node)) this.onUnreachable()
  }

  onUnreachable(): void {
    const { node } = this
    if (this.isGranted || node === null || this.requirement === null || node.serverType === 'primary') return
    this.noteFailure(node, node.spec.endpoint.connectionError('CONNECTION_CLOSED'))
    this.onRetired()
  }

  onQueryLeft(leased: LeasedQuery, error?: unknown): void {
    const { node } = this
    this.queries.delete(leased)
    if (isConnectionLoss(error)) this.onClosed(error)
    else if (node) node.answers++
    leased.markLeft()
    if (codeOf(error) === '25006' && node?.serverType === 'primary') void this.parts.monitor.isDemoted(node)
  }

  /** Whether the connection is fresh. Where it is not, the lease has moved on, and the connection is to be given up. */
  protected async passes(check: FreshnessCheck, connection: Connection, sequel = ''): Promise<boolean> {
    const { request } = this
    const rows = await connection.run(check.statement + sequel)
    if (this.request !== request) return false
    if (check.accepts(rows)) return true
    this.request = null
    this.moveOnDeclined()
    return false
  }

  protected queueLimit(): WaitLimit | null {
    return this.parts.driver.queueLimit(null)
  }

  protected onGranted(): void {
    this.isGranted = true
    this.observation = null
    this.parts.orderedQueue?.onGranted(this)
  }

  /** The driver could not give a connection, so nothing of the caller's has run. */
  protected onRequestFailed(error: unknown): void {
    const { parts } = this
    const [node, pool] = [this.node as Node, this.pool as Pool]
    this.request = null
    this.vacate()
    // A second pool would compete with the first for a full server, so one that was only refused is kept.
    if (isConnectionLoss(error)) parts.monitor.onConnectionLoss(node, pool, error, !isFull(error))
    if (this.triesAgainForRoom(node, error)) return
    const isNodesFault = node.serverType === 'primary' ? isOutage(error) : isConnectionLoss(error)
    if (!isNodesFault || !parts.cluster.isMonitored || typeof this.target === 'object') {
      this.fail(error)
      return
    }
    this.waitingSince ||= runningTime()
    this.noteFailure(node, error)
    this.moveOn()
  }

  protected onClosed(error: unknown): void {
    const { node, pool } = this
    if (this.isClosed) return
    this.isClosed = true
    if (node && pool) this.parts.monitor.onConnectionLoss(node, pool, error, true)
  }

  /** The connection is gone, and the driver leaves it to us to fail the queries on it. */
  protected onLost(error: unknown): void {
    this.onClosed(error)
    this.stop({ error })
  }

  /** Sends no more queries, and gives up on those that are running. */
  protected stop(failure: Failure, errorFor: (leased: LeasedQuery) => unknown = () => failure.error): void {
    this.stopped ??= failure
    for (const leased of [...this.queries]) leased.abandon(errorFor(leased))
  }

  /** A failure from here on is reported as that of `command`. */
  protected observe(command: string): Observation | null {
    this.observation = observe(this.parts.telemetry, command, this.scope)
    return this.observation
  }

  protected reject(failure: Failure): void {
    this.rejectResult(failure.error)
    this.observation?.report(this.reason, false, failure)
    this.observation = null
  }

  private adopt(isOnReplica: boolean): void {
    const { parts, scope } = this
    this.verdict = VERDICTS[this.reason][isOnReplica ? 'replica' : 'primary']
    if (isOnReplica)
      this.requirement = parts.writeLog.requirementOf(
        scope.consistency ?? parts.policy.consistency,
        scope.session,
        null,
        null,
      )
  }

  private mustAwaitOthers(scope: Scope): boolean {
    if (this.queries.size === 0) return false
    // A cancel request hits whichever query is at the head of the connection's pipeline.
    if (scope.budget || this.hasInnerScopes) return true
    // How settings are given depends on whether a transaction is open.
    return (
      this.settingsFor(scope) !== null &&
      [...this.queries].some(({ statement }) => statement.outline.effects?.transaction)
    )
  }

  hold(until: Promise<unknown>): void {
    const holdUp: Promise<void> = Promise.all([this.holdUp, until]).then(() => {
      if (this.holdUp === holdUp) this.holdUp = null
    })
    this.holdUp = holdUp
  }

  /** Resolves when nothing holds the connection up. */
  protected async whenClear(): Promise<void> {
    while (this.holdUp) await this.holdUp
  }

  private abandonRequest(): void {
    void this.request?.cancel?.()
    this.request = null
  }
}
