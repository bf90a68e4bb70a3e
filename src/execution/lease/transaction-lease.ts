import { AsyncResource } from 'node:async_hooks'
import { isConnectionLoss, isServerError } from '../../base/driver/faults.js'
import type { Connection, Pool, Withdrawable } from '../../base/driver/port.js'
import { codeOf, ignore, ResolverError } from '../../base/errors.js'
import type { Node } from '../../cluster/node.js'
import { EVERYTHING, type Footprint, NOTHING } from '../../consistency/footprint/footprints.js'
import type { Effects } from '../../sql/effects.js'
import { outcomeUnknown } from '../dispatch/refusals.js'
import type { Target } from '../dispatch/target.js'
import type { Failure } from '../observation.js'
import { isSpent, spentError } from '../scope/budget.js'
import { currentFrame, runInFrame, type Scope } from '../scope/scope.js'
import { Lease, type LeaseParts } from './lease.js'
import type { LeasedQuery } from './leased-query.js'

export type Body = (connection: Connection) => unknown

/** Past this many statements with effects in one transaction, they are applied without waiting for the commit. */
const MAX_HELD_EFFECTS = 1000

export function transactionEnded(): ResolverError {
  return new ResolverError(
    'TRANSACTION_ENDED',
    'this was started in a transaction that has ended. Await it inside the transaction, or leave it on purpose with sql.with({ detach: true }, fn).',
  )
}

/** The driver's `begin` on a node of our choosing. */
export class TransactionLease extends Lease<unknown> {
  /** The callback has returned, so a COMMIT may be on its way. */
  isCommitting = false
  private readonly caller = new AsyncResource('postgres-resolver')
  readonly frame = currentFrame()
  private connection: Connection | null = null
  private effects: Effects[] = []
  private thrown: Failure | null = null
  private written: Footprint = NOTHING
  /** Wakes every callback and savepoint that is still running when the transaction is stopped. */
  private readonly onStop = new Set<(error: unknown) => void>()

  constructor(
    parts: LeaseParts,
    scope: Scope,
    target: Target,
    private readonly mode: string,
    private readonly body: Body,
  ) {
    super(parts, scope, target, 'transaction')
  }

  override get unanswered(): object | null {
    return super.unanswered ?? (this.isCommitting || this.thrown ? this : null)
  }

  /** `start` has the driver open a savepoint, with the function to run in it. */
  nest(start: (body: (connection: Connection) => Promise<unknown>) => Promise<unknown>, body: Body): Promise<unknown> {
    const frame = currentFrame()
    this.giveOwnSettings()
    const open = (): Promise<unknown> => start((inner) => this.guard(() => runInFrame(frame, () => body(inner))))
    return this.untilStopped(() =>
      this.holdUp ? this.whenClear().then(() => (this.stopped ? undefined : open())) : open(),
    )
  }

  /** Whether the transaction may have committed in spite of this error. */
  isOutcomeUnknown(error: unknown): boolean {
    const isRefusal = (isServerError(error) && !isConnectionLoss(error)) || codeOf(error) === 'TRANSACTION_ROLLED_BACK'
    return this.isCommitting && !isRefusal
  }

  onQueryEnded(effects: Effects | null, written: Footprint | null): void {
    if (written) this.written = this.parts.footprints.union(this.written, written)
    if (effects && this.effects.push(effects) > MAX_HELD_EFFECTS) this.applyEffects(true)
  }

  onEvicted(cause: unknown): void {
    const node = this.node as Node
    if (!this.isGranted) {
      this.onRetired()
      return
    }
    const error = this.isCommitting
      ? outcomeUnknown(node, 'this transaction', cause)
      : Object.assign(node.spec.endpoint.connectionError('CONNECTION_CLOSED'), { cause })
    this.end({ error })
  }

  abort(errorFor: (state: string) => unknown): void {
    if (!this.isGranted) {
      this.withdraw(errorFor('before this transaction began'))
      return
    }
    const error = errorFor(
      this.isCommitting ? 'during COMMIT, so the outcome is unknown' : 'in this transaction, which is rolled back',
    )
    if (this.parts.lifecycle.isDestroyed) {
      const cut = this.parts.driver.cutTransactionError?.(this.queries.size > 0 || this.isCommitting) ?? error
      this.stop({ error: cut }, () => error)
      this.end({ error: cut })
      return
    }
    if (this.isCommitting) this.record()
    this.stopBudget()
    for (const query of [...this.queries]) query.interrupt(() => error)
    this.halt({ error })
    this.reject({ error, isAborted: true })
  }

  protected launch(pool: Pool, node: Node): void {
    const mode = this.target === 'replica' ? `${this.mode} read only` : this.mode
    const enter = async (connection: Connection): Promise<unknown> => {
      const { check } = this
      // The chained transaction has the same mode and connection, and takes its snapshot after the check.
      const isWanted =
        this.request === request && (!check || (await this.passes(check, connection, '; commit and chain')))
      if (!isWanted || this.request !== request) throw node.spec.endpoint.connectionError('CONNECTION_CLOSED')

      this.connection = connection
      this.transaction.onOpened(this.settingsFor(this.scope))
      this.onGranted()
      const result = await this.guard(() => runInFrame(this.frame, () => this.body(connection)))
      // Its timer cannot fire while the callback keeps the process busy.
      const { budget } = this.scope
      if (budget && isSpent(budget)) throw spentError(budget, 'in this transaction, which is rolled back')
      this.isCommitting = true
      // Only a COMMIT that fails is reported. The statements before it have their own events.
      this.observe('COMMIT')?.onSent(node)
      return result
    }
    const onLost = (error: unknown): void => {
      if (this.request !== request) return
      // During BEGIN nothing of the caller's has run, so another connection will do.
      if (this.isGranted) this.onLost(error)
      else this.onRequestFailed(error)
    }
    // The callback keeps its caller's async context, however long the wait for a node was.
    const request: Withdrawable<unknown> = this.caller.runInAsyncScope(() =>
      runInFrame(undefined, () => pool.begin(mode, enter, onLost)),
    )
    this.request = request
    request.then(
      (result) => {
        this.record(this.queries.size === 0)
        this.end(null)
        this.resolveResult(result)
      },
      (error) => {
        if (this.request !== request) return
        if (!this.isGranted) return this.onRequestFailed(error)
        if (!this.isCallbacksError(error) && isConnectionLoss(error)) this.onClosed(error)
        this.end({ error })
      },
    )
  }

  protected override onLost(error: unknown): void {
    super.onLost(error)
    this.end({ error })
  }

  protected override stop(failure: Failure, errorFor?: (query: LeasedQuery) => unknown): void {
    super.stop(failure, errorFor)
    this.halt(failure)
  }

  /** Ahead of a savepoint, whose rollback would otherwise take them away. If they fail, so does the transaction. */
  private giveOwnSettings(): void {
    const { transaction } = this
    if (transaction.pending.length === 0) return
    const give = async (): Promise<void> => {
      if (this.stopped || transaction.pending.length === 0) return
      await this.connection?.run(transaction.pending.join('; '))
      transaction.onPendingRun()
    }
    this.hold(Promise.resolve(this.holdUp).then(give).catch(ignore))
  }

  private isCallbacksError(error: unknown): boolean {
    return this.thrown?.error === error
  }

  private halt(failure: Failure): void {
    this.stopped ??= failure
    for (const wake of [...this.onStop]) wake(failure.error)
  }

  private end(failure: Failure | null): void {
    if (this.isDone) return
    if (failure) this.record()
    this.finish()
    if (failure && (this.isClosed || !this.isCallbacksError(failure.error))) this.stop(failure)
    else this.halt({ error: transactionEnded() })
    if (failure) this.reject(failure)
  }

  private untilStopped(run: () => unknown): Promise<unknown> {
    if (this.stopped) return Promise.reject(this.stopped.error)
    let wake: (error: unknown) => void = ignore
    return new Promise((resolve, reject) => {
      wake = reject
      this.onStop.add(wake)
      Promise.resolve(run()).then(resolve, reject)
    }).finally(() => this.onStop.delete(wake))
  }

  /** Runs a callback for the driver, which answers its outcome with a COMMIT or a ROLLBACK. */
  private guard(callback: () => unknown): Promise<unknown> {
    const run = (): unknown => {
      const result = callback()
      return Array.isArray(result) ? Promise.all(result) : result
    }
    return this.untilStopped(run)
      .finally(() => this.holdUp && this.whenClear())
      .then(
        (result) => (this.stopped ? Promise.reject(this.stopped.error) : result),
        (error) => {
          this.thrown = { error }
          throw error
        },
      )
  }

  /** Records what the transaction may have written or seen, before its caller can start a read. */
  private record(isComplete = false): void {
    const { node } = this
    const { writeLog } = this.parts
    const { session } = this.scope
    if (node === null) return
    if (this.verdict?.mayWrite && (this.isCommitting || this.effects.some(({ transaction }) => transaction)))
      writeLog.noteWrite(node, session, isComplete && this.target === 'auto' ? this.written : EVERYTHING)
    else {
      if (session) writeLog.noteRead(node, session)
      // Though rolled back, it may have met a lock or a conflict, and its caller may go on to read the cause.
      const mayHaveCoordinated =
        this.verdict?.mayWrite && this.written !== NOTHING && this.parts.policy.wait_for === 'related'
      if (mayHaveCoordinated) writeLog.noteWrite(node, null, this.written)
    }
    this.applyEffects(this.isCommitting)
  }

  private applyEffects(isCommitted: boolean): void {
    const effects = this.effects.splice(0)
    // A raw COMMIT inside the callback has committed something whatever happens later.
    if (this.requirement !== null || !(isCommitted || effects.some(({ transaction }) => transaction))) return
    for (const each of effects) this.parts.state.absorb(each)
  }
}
