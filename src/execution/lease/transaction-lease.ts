import { AsyncContext } from '../../base/async-context.js'
import { isConnectionLoss, isServerError } from '../../base/driver/faults.js'
import type { Connection, Withdrawable } from '../../base/driver/port.js'
import { codeOf, ignore, ResolverError } from '../../base/errors.js'
import { EVERYTHING, type Footprint, NOTHING } from '../../consistency/footprint/footprints.js'
import type { CommitIntent } from '../../consistency/write-log.js'
import type { Attempt } from '../attempt.js'
import { outcomeUnknown } from '../dispatch/refusals.js'
import type { Target } from '../dispatch/target.js'
import type { Failure } from '../observation.js'
import type { ExecutionParts } from '../operation.js'
import { recordStep } from '../record.js'
import { isSpent, spentError } from '../scope/budget.js'
import { currentFrame, runInFrame, type Scope, startedInFrame } from '../scope/scope.js'
import { Lease, type LeaseOwner } from './lease.js'

export type Body = (connection: Connection) => unknown

export function transactionEnded(): ResolverError {
  return new ResolverError(
    'TRANSACTION_ENDED',
    'this was started in a transaction that has ended. Await it inside the transaction, or leave it on purpose with sql.with({ detach: true }, fn).',
  )
}

/** The driver's `begin` on a node of our choosing. The driver itself sends BEGIN, the savepoints and COMMIT. */
export class TransactionLease extends Lease<unknown> {
  /** The callback has returned, so a COMMIT may be on its way. */
  isCommitting = false
  readonly frame = currentFrame()
  /** Resolves when the driver is done with the connection, which can be after the caller has had an error. */
  readonly finished: Promise<void>
  private markFinished: () => void = ignore
  private readonly caller = new AsyncContext()
  private thrown: Failure | null = null
  private intent: CommitIntent | null = null
  /** Wakes every callback and savepoint that is still running when the transaction is stopped. */
  private readonly onStop = new Set<(error: unknown) => void>()

  constructor(
    parts: ExecutionParts,
    scope: Scope,
    target: Target,
    private readonly mode: string,
    private readonly body: Body,
    owner: LeaseOwner | null = null,
  ) {
    super(parts, scope, target, 'transaction', owner)
    this.finished = new Promise((resolve) => (this.markFinished = resolve))
  }

  override get unanswered(): object | null {
    return super.unanswered ?? (this.isCommitting || this.thrown ? this : null)
  }

  send(attempt: Attempt): void {
    const source = this.sourceFor(attempt)
    const mode = this.target === 'replica' ? `${this.mode} read only` : this.mode
    const isHeld = (): boolean => this.isGranted && this.attempt === attempt
    // During BEGIN nothing of the caller's has run, so another connection will do.
    const onLost = (error: unknown): void => (isHeld() ? this.onLost(error) : attempt.end({ kind: 'error', error }))
    // The callback keeps its caller's async context, however long the wait for a node was.
    const request: Withdrawable<unknown> = this.caller.runInAsyncScope(() =>
      runInFrame(undefined, () => source.begin(mode, (connection) => this.enter(attempt, connection), onLost)),
    )
    this.request = request
    request.then(
      (value) => this.end(null, value),
      (error) => {
        if (!isHeld()) return attempt.end({ kind: 'error', error })
        if (!this.isCallbacksError(error) && isConnectionLoss(error)) this.onConnectionError(error)
        this.end({ error })
      },
    )
  }

  /** What the driver runs between BEGIN and COMMIT. */
  private async enter(attempt: Attempt, connection: Connection): Promise<unknown> {
    // The chained transaction has the same mode and connection, and takes its snapshot after the check.
    const isFresh = attempt.check === null || (await this.passesCheck(attempt, connection, '; commit and chain'))
    if (!isFresh || attempt.outcome !== null) throw attempt.node.spec.endpoint.connectionError('CONNECTION_CLOSED')
    this.grant(attempt, connection)
    this.session.transaction.onOpened(this.settingsFor(this.scope))
    const result = await this.guard(() => startedInFrame(this.frame, () => this.body(connection)))
    // Other processes hear of a commit before it is sent, since they can see it before its caller does.
    if (this.written !== NOTHING) this.intent = this.parts.writeLog.beforeCommit(() => this.written)
    if (this.intent) await this.intent.ready
    if (this.stopped) throw this.stopped.error
    // The budget's timer cannot fire while the callback keeps the process busy.
    const { budget } = this.scope
    if (budget && isSpent(budget)) throw spentError(budget, 'in this transaction, which is rolled back')
    this.isCommitting = true
    // Only a COMMIT that fails is reported. The statements before it have their own events.
    this.observe('COMMIT')?.onSent(attempt.node)
    return result
  }

  /** What a COMMIT would make visible. A statement that nobody awaited may still be running. */
  private get written(): Footprint {
    return this.running.size > 0 && !this.isReadOnly ? EVERYTHING : this.session.transaction.written
  }

  /** `start` has the driver open a savepoint, with the function to run in it. */
  nest(start: (body: (connection: Connection) => Promise<unknown>) => Promise<unknown>, body: Body): Promise<unknown> {
    const frame = currentFrame()
    const { transaction } = this.session
    const open = (): Promise<unknown> => start((inner) => this.guard(() => startedInFrame(frame, () => body(inner))))
    const nested = this.untilStopped(() => {
      if (this.turns.waiting === 0 && transaction.pendingCommands.length === 0) return open()
      return this.turns.run('write', () => this.giveScopeSettings()).then(() => (this.stopped ? undefined : open()))
    })
    return nested.finally(() => transaction.onSavepointEnded())
  }

  /** Whether the transaction may have committed in spite of this error. */
  isOutcomeUnknown(error: unknown): boolean {
    const isRefusal = (isServerError(error) && !isConnectionLoss(error)) || codeOf(error) === 'TRANSACTION_ROLLED_BACK'
    return this.isCommitting && !isRefusal
  }

  onEvicted(cause: unknown): void {
    if (!this.isGranted) {
      this.onRetired()
      return
    }
    const error = this.isCommitting
      ? outcomeUnknown(this.node, 'this transaction', cause)
      : Object.assign(this.node.spec.endpoint.connectionError('CONNECTION_CLOSED'), { cause })
    this.owner?.onLeaseLost(this.node, error)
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
      const cut = this.parts.driver.cutTransactionError?.(this.running.size > 0 || this.isCommitting) ?? error
      this.stop({ error: cut }, error)
      this.end({ error: cut })
      return
    }
    // The commit may land yet, and the caller may read before it has. The write is recorded again when the server is done.
    if (this.isCommitting && this.written !== NOTHING) void this.recordEnd(null)
    this.stopBudget()
    for (const run of [...this.running]) run.abort(() => error)
    this.halt({ error })
    this.reject(error, true)
  }

  protected override onLost(error: unknown): void {
    this.onConnectionError(error)
    this.end({ error })
  }

  protected override stop(failure: Failure, errorOfStatements?: unknown): void {
    super.stop(failure, errorOfStatements)
    this.halt(failure)
  }

  protected override onFinished(): void {
    super.onFinished()
    this.markFinished()
  }

  /** Gives the scope's settings ahead of a savepoint, whose rollback would otherwise take them away. */
  private async giveScopeSettings(): Promise<void> {
    const { transaction } = this.session
    if (this.stopped || transaction.pendingCommands.length === 0) return
    await this.connection
      .run(transaction.pendingCommands.join('; '))
      .then(() => transaction.onPendingCommandsRun(), ignore)
  }

  private isCallbacksError(error: unknown): boolean {
    return this.thrown?.error === error
  }

  private halt(failure: Failure): void {
    this.stopped ??= failure
    for (const wake of [...this.onStop]) wake(failure.error)
  }

  /** Records what the transaction wrote or saw, and then tells its caller. */
  private end(failure: Failure | null, value?: unknown): void {
    if (this.isDone) return
    const recording = this.recordEnd(this.intent)
    this.intent?.cancel()
    this.handBackSession()
    this.finish()
    if (failure && (this.isClosed || !this.isCallbacksError(failure.error))) this.stop(failure)
    else this.halt({ error: transactionEnded() })
    const answer = (): void => (failure ? this.reject(failure.error, false) : this.resolveResult(value))
    if (recording) void recording.then(answer)
    else answer()
  }

  private recordEnd(intent: CommitIntent | null): Promise<void> | null {
    const { parts, node, scope, written } = this
    const { hasRunDdl } = this.session.transaction
    const ending = this.isCommitting ? 'committed' : 'rolled-back'
    return recordStep(parts, { node, session: scope.session, transaction: null, written, hasRunDdl, ending, intent })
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
  private async guard(callback: () => unknown): Promise<unknown> {
    try {
      // Statements that are still waiting for their turn go ahead of the driver's next command.
      const result = await this.untilStopped(callback).finally(
        () => this.turns.waiting > 0 && this.turns.run('write', ignore),
      )
      if (this.stopped) throw this.stopped.error
      return result
    } catch (error) {
      this.thrown = { error }
      throw error
    }
  }
}
