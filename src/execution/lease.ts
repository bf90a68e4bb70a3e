import { type Grant, guardsLeases, type Withdrawable } from '../adapters/postgres-js/lease.js'
import type { Pool } from '../adapters/postgres-js/pool.js'
import type { Submission } from '../adapters/postgres-js/submission.js'
import type { Node } from '../cluster/node.js'
import { connectionError, isConnectionLoss, isOutage } from '../driver/faults.js'
import { codeOf, ignore } from '../errors.js'
import type { Reason } from '../routing/verdict.js'
import type { Scope } from '../scope/scope.js'
import type { Effects } from '../statement/effects.js'
import { now } from '../time.js'
import type { Engine } from './engine.js'
import { type ConnectionHolder, LeasedQuery } from './leased-query.js'
import { type Failure, type Observation, observe } from './observation.js'
import { Operation, type Target } from './operation.js'
import type { Access } from './ordered-queue.js'

/** One connection, held for a transaction or a reservation. `T` is what its caller is waiting for. */
export abstract class Lease<T> extends Operation implements ConnectionHolder {
  readonly looksLikeRead = false
  readonly result: Promise<T>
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
  private lastQuery: LeasedQuery | null = null
  private observation: Observation | null

  constructor(
    engine: Engine,
    scope: Scope,
    target: Target,
    readonly reason: Reason,
  ) {
    super(engine, scope, target)
    this.result = new Promise((resolve, reject) => {
      this.resolveResult = resolve
      this.rejectResult = reject
    })
    this.observation = observe(engine.telemetry, 'BEGIN', scope)
  }

  /** A statement on this connection has ended. */
  abstract onQueryEnded(effects: Effects | null, mayHaveWritten: boolean, scope: Scope): void

  start(): void {
    if (!this.open()) return
    // A query reaches the orderedQueue a microtask after it is started, and a lease must not overtake it.
    if (this.engine.orderedQueue) queueMicrotask(() => this.proceed())
    else this.proceed()
  }

  plan(): Access {
    const { engine, scope } = this
    if (this.verdict === null) {
      const isOnReplica = this.target === 'replica' && engine.cluster.isMonitored && engine.state.pin === null
      const explanation = `it is a ${this.reason === 'reserved' ? 'reserved connection' : 'transaction'}`
      this.verdict = {
        target: isOnReplica ? 'replica' : 'primary',
        reason: this.reason,
        explanation,
        mayWrite: !isOnReplica || this.reason === 'reserved',
      }
      if (isOnReplica)
        this.requirement = engine.writeLog.requirementOf(scope.consistency ?? engine.policy.consistency, scope.session)
    }
    return 'lease'
  }

  run(submission: Submission, grant: Grant, scope: Scope): LeasedQuery {
    const query = new LeasedQuery(this.engine, this, submission, scope)
    // Version 3 can cancel only the query at the head of a connection's pipeline.
    const ahead = scope.budget && !guardsLeases() && this.queries.size > 0 ? this.lastQuery : null
    this.queries.add(query)
    this.lastQuery = query
    query.watchBudget()
    if (this.holdUp || ahead) this.hold(Promise.all([this.holdUp, ahead?.whenLeft()]).then(() => query.start(grant)))
    else query.start(grant)
    return query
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

  onUnreachable(): void {
    const { node } = this
    if (this.isGranted || node === null || this.requirement === null || node.serverType === 'primary') return
    this.noteFailure(node, connectionError('CONNECTION_CLOSED', node.spec.settings))
    this.onRetired()
  }

  onQueryLeft(query: LeasedQuery, error?: unknown): void {
    this.queries.delete(query)
    query.markLeft()
    const { node } = this
    if (node === null) return
    if (isConnectionLoss(error)) this.onClosed(error)
    else node.answers++
    if (codeOf(error) === '25006' && node.serverType === 'primary') void this.engine.monitor.isDemoted(node)
  }

  onCancelling(landed: Promise<unknown>, isCopy: boolean): void {
    // Version 4 queues statements behind a cancel request, but refuses them during a COPY, even a ROLLBACK.
    if (isCopy || !guardsLeases()) this.hold(landed)
  }

  protected onGranted(): void {
    this.isGranted = true
    this.observation = null
    this.engine.orderedQueue?.onGranted(this)
  }

  /** The driver could not give a connection, so nothing of the caller's has run. */
  protected onRequestFailed(error: unknown): void {
    const { engine } = this
    const [node, pool] = [this.node as Node, this.pool as Pool]
    this.request = null
    this.vacate()
    if (isConnectionLoss(error)) engine.monitor.onConnectionLoss(node, pool, error, true)
    const isNodesFault = node.serverType === 'primary' ? isOutage(error) : isConnectionLoss(error)
    if (!isNodesFault || !engine.cluster.isMonitored || typeof this.target === 'object') {
      this.fail(error)
      return
    }
    this.waitingSince ||= now()
    this.noteFailure(node, error)
    this.moveOn()
  }

  protected onClosed(error: unknown): void {
    const { node, pool } = this
    if (this.isClosed) return
    this.isClosed = true
    if (node && pool) this.engine.monitor.onConnectionLoss(node, pool, error, true)
    if (!guardsLeases()) this.stop({ error })
  }

  /** Sends no more queries, and gives up on those that are running. */
  protected stop(failure: Failure, errorFor: (query: LeasedQuery) => unknown = () => failure.error): void {
    this.stopped ??= failure
    for (const query of [...this.queries]) query.abandon(errorFor(query))
  }

  protected reject(failure: Failure): void {
    this.rejectResult(failure.error)
    this.observation?.report(this.reason, false, failure)
    this.observation = null
  }

  private hold(until: Promise<unknown>): void {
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
