import { AsyncResource } from 'node:async_hooks'
import { beginOn, type Grant, grantOf, guardsLeases, unlessClosed } from '../adapters/postgres-js/lease.js'
import type { Pool } from '../adapters/postgres-js/pool.js'
import type { Node } from '../cluster/node.js'
import { connectionError, isConnectionLoss, isServerError } from '../driver/faults.js'
import { codeOf, ignore, ResolverError } from '../errors.js'
import { isSpent, spentError } from '../scope/budget.js'
import { currentFrame, runInFrame, type Scope } from '../scope/scope.js'
import type { Effects } from '../statement/effects.js'
import type { Engine } from './engine.js'
import { Lease } from './lease.js'
import type { LeasedQuery } from './leased-query.js'
import type { Failure } from './observation.js'
import type { Target } from './operation.js'
import { outcomeUnknown } from './refusals.js'

export type Body = (grant: Grant) => unknown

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
  private effects: Effects[] = []
  private thrown: Failure | null = null
  private grantedPool: Pool | null = null
  /** Wakes every callback and savepoint that is still running when the transaction is stopped. */
  private readonly onStop = new Set<(error: unknown) => void>()

  constructor(
    engine: Engine,
    scope: Scope,
    target: Target,
    private readonly mode: string,
    private readonly body: Body,
  ) {
    super(engine, scope, target, 'transaction')
  }

  /** `member` is the driver's `savepoint`, or version 4's nested `begin`. */
  nest(grant: Grant, member: 'savepoint' | 'begin', args: readonly unknown[], body: Body): Promise<unknown> {
    const frame = currentFrame()
    const open = (): Promise<unknown> | undefined =>
      grant.handle[member]?.(...args, (handle: unknown) =>
        this.guard(() => runInFrame(frame, () => body(grantOf(handle, this.grantedPool as Pool)))),
      )
    return this.untilStopped(() =>
      this.holdUp ? this.whenClear().then(() => (this.stopped ? undefined : open())) : open(),
    )
  }

  /** Whether the transaction may have committed in spite of this error. */
  isOutcomeUnknown(error: unknown): boolean {
    const isRefusal = (isServerError(error) && !isConnectionLoss(error)) || codeOf(error) === 'TRANSACTION_ROLLED_BACK'
    return this.isCommitting && !isRefusal
  }

  onQueryEnded(effects: Effects | null): void {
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
      : Object.assign(connectionError('CONNECTION_CLOSED', node.spec.settings), { cause })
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
    if (this.engine.isDestroyed) {
      this.end({ error })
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
    const enter = async (grant: Grant): Promise<unknown> => {
      if (this.request !== request) throw connectionError('CONNECTION_CLOSED', node.spec.settings)
      this.grantedPool = pool
      this.onGranted()
      const result = await this.guard(() => runInFrame(this.frame, () => this.body(grant)))
      // Its timer cannot fire while the callback keeps the process busy.
      const { budget } = this.scope
      if (budget && isSpent(budget)) throw spentError(budget, 'in this transaction, which is rolled back')
      this.isCommitting = true
      return result
    }
    // The callback keeps its caller's async context, however long the wait for a node was.
    const request = this.caller.runInAsyncScope(() => runInFrame(undefined, () => beginOn(pool, mode, enter)))
    this.request = request
    request.then(
      (result) => {
        this.record()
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

  protected override onClosed(error: unknown): void {
    super.onClosed(error)
    if (!guardsLeases()) this.end({ error })
  }

  protected override stop(failure: Failure, errorFor?: (query: LeasedQuery) => unknown): void {
    super.stop(failure, errorFor)
    this.halt(failure)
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
    const outcome = this.untilStopped(run)
      .finally(() => this.holdUp && this.whenClear())
      .then(
        (result) => (this.stopped ? Promise.reject(this.stopped.error) : result),
        (error) => {
          this.thrown = { error }
          throw error
        },
      )
    return unlessClosed(outcome, () => this.isClosed)
  }

  /** Records what the transaction may have written or seen, before its caller can start a read. */
  private record(): void {
    const { node } = this
    const { writeLog } = this.engine
    const { session } = this.scope
    if (node === null) return
    if (this.verdict?.mayWrite && (this.isCommitting || this.effects.some(({ transaction }) => transaction)))
      writeLog.noteWrite(node, session)
    else if (session) writeLog.noteRead(node, session)
    this.applyEffects(this.isCommitting)
  }

  private applyEffects(isCommitted: boolean): void {
    const effects = this.effects.splice(0)
    // A raw COMMIT inside the callback has committed something whatever happens later.
    if (this.requirement !== null || !(isCommitted || effects.some(({ transaction }) => transaction))) return
    for (const each of effects) this.engine.state.absorb(each)
  }
}
