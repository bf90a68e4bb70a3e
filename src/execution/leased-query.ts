import type { Grant } from '../adapters/postgres-js/lease.js'
import type { Observer, Submission } from '../adapters/postgres-js/submission.js'
import type { Node } from '../cluster/node.js'
import { ignore } from '../errors.js'
import { effectsOf } from '../router/pool-state.js'
import type { Statement } from '../router/statement-cache.js'
import type { Reason } from '../routing/verdict.js'
import { isSpent, spentError, watchBudget } from '../scope/budget.js'
import type { Scope } from '../scope/scope.js'
import type { Effects } from '../statement/effects.js'
import type { Engine } from './engine.js'
import { type Failure, type Observation, observe } from './observation.js'

/** The transaction or reservation that a query runs in. */
export interface ConnectionHolder {
  readonly node: Node | null
  readonly reason: Reason
  readonly stopped: Failure | null
  onQueryEnded(effects: Effects | null, mayHaveWritten: boolean, scope: Scope): void
  onQueryLeft(query: LeasedQuery, error?: unknown): void
  onCancelling(landed: Promise<unknown>, isCopy: boolean): void
}

/** One query on a leased connection. It is never routed and never retried. */
export class LeasedQuery implements Observer {
  /** Called once, when the caller has its outcome. */
  onAnswered: () => void = ignore
  isAnswered = false
  private readonly statement: Statement | null
  private readonly observation: Observation | null
  private hasLeft = false
  private left: Promise<void> | null = null
  private onLeft: () => void = ignore
  private stopWatching: () => void = ignore

  constructor(
    private readonly engine: Engine,
    private readonly holder: ConnectionHolder,
    private readonly submission: Submission,
    private readonly scope: Scope,
  ) {
    this.statement = engine.statementOf(submission)
    this.observation = observe(engine.telemetry, this.statement?.outline.command, scope)
    submission.observer = this
  }

  get sent(): boolean {
    return this.submission.sent
  }

  /** Resolves when the connection is done with it, which can be after its caller has had an error. */
  whenLeft(): Promise<void> {
    this.left ??= this.hasLeft ? Promise.resolve() : new Promise((resolve) => (this.onLeft = resolve))
    return this.left
  }

  markLeft(): void {
    this.hasLeft = true
    this.onLeft()
  }

  watchBudget(): void {
    const { budget } = this.scope
    if (!budget || isSpent(budget)) return
    this.stopWatching = watchBudget(budget, () => this.interrupt((state) => spentError(budget, state)))
  }

  start(grant: Grant): void {
    const { holder } = this
    const { budget } = this.scope
    if (this.isAnswered) return
    // A ROLLBACK gets through, or a wrapper that ran out of time would release the connection inside its transaction.
    const isRefused = budget !== null && isSpent(budget) && !this.isRollback
    if (holder.stopped) this.abandon(holder.stopped.error)
    else if (isRefused) this.abandon(spentError(budget, 'before this query was sent'))
    if (this.isAnswered) return

    if (holder.node) this.observation?.onSent(holder.node)
    this.submission.send(grant.channel, budget !== null)
  }

  onResult(value: unknown): void {
    this.conclude(true)
    this.holder.onQueryLeft(this)
    this.submission.resolve(value)
    this.answer(null)
  }

  onError(error: unknown): void {
    this.conclude(false)
    this.submission.reject(error)
    this.answer({ error })
    this.holder.onQueryLeft(this, this.submission.isCallersError(error) ? undefined : error)
  }

  onCancel(error: Error): void {
    this.abandon(error)
  }

  /** Rejects now, and has the server stop the statement. */
  interrupt(errorFor: (state: string) => unknown): void {
    if (this.isAnswered) return
    if (!this.sent) {
      this.abandon(errorFor('before this query was sent'))
      return
    }
    // Its end is awaited too, or a COMMIT sent meanwhile would turn into a ROLLBACK that version 3 does not notice.
    this.holder.onCancelling(Promise.all([this.submission.interrupt(), this.whenLeft()]), this.submission.isStream)
    const error = errorFor(`while ${this.holder.node?.name} ran this query`)
    this.submission.reject(error)
    this.answer({ error, isAborted: true })
  }

  /** Rejects now, and expects nothing more from the driver. */
  abandon(error: unknown): void {
    if (this.sent) this.conclude(false)
    this.submission.abandon()
    this.holder.onQueryLeft(this)
    this.submission.reject(error)
    this.answer({ error })
  }

  private get isRollback(): boolean {
    return (this.statement ?? this.engine.statements.of(this.submission)).outline.command === 'ROLLBACK'
  }

  private conclude(succeeded: boolean): void {
    const { engine, statement } = this
    const verdict = statement && engine.router.cached(statement)
    const tookEffect =
      statement !== null &&
      engine.cluster.isMonitored &&
      (succeeded || !statement.outline.isSingle || statement.outline.effects?.transaction)
    const effects = tookEffect ? effectsOf(statement.outline.effects, verdict, this.submission) : null
    this.holder.onQueryEnded(effects, verdict?.mayWrite !== false, this.scope)
    if (statement?.outline.kind === 'read' && this.holder.node?.serverType === 'primary')
      engine.telemetry.countPrimaryRead(this.holder.reason)
  }

  private answer(failure: Failure | null): void {
    if (this.isAnswered) return
    this.isAnswered = true
    this.stopWatching()
    this.observation?.report(this.holder.reason, false, failure)
    this.onAnswered()
  }
}
