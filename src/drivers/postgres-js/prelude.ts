import { isConnectionLoss, isServerError } from '../../base/driver/faults.js'
import type { Prelude, TextRow } from '../../base/driver/port.js'
import { codeOf, ignore } from '../../base/errors.js'
import type { ConnectionRequest, ExclusiveConnection } from './adapter.js'
import { attributeTo, markIfUnsent } from './errors.js'
import { adapterOf, installationOf } from './installation.js'
import { type Query, settleWith } from './internals.js'
import { createOwnQuery } from './own-query.js'
import { delayFinish, isStream } from './streams.js'
import type { DriverTarget } from './target.js'

export type Outcome = { readonly value: unknown } | { readonly error: unknown }

/**
 * One attempt at a query behind its prelude. This class is for a connection that is in a transaction already,
 * so a failed prelude makes the server refuse the query.
 */
export class PreludeRun {
  protected readonly resolve: Query['resolve']
  protected readonly reject: Query['reject']
  /** The attempt has had its outcome, or has been given up. */
  protected isOver = false
  protected cancelling: Promise<void> | null = null
  private isAnswered = false
  private onAnswered: () => void = ignore

  constructor(
    protected readonly attempt: Query,
    protected readonly target: DriverTarget,
    protected readonly prelude: Prelude,
    private readonly onDeclined: () => void,
  ) {
    const { resolve, reject, cursorFn } = attempt
    this.resolve = resolve
    this.reject = reject
    if (cursorFn)
      attempt.cursorFn = (rows) => (this.isOver ? installationOf(this.target.settings).CLOSE : cursorFn(rows))
    adapterOf(this.target.settings).forbidRepeat(attempt)
  }

  start(): void {
    this.target.handler(this.createPrelude(this.prelude.statements, ignore))
    if (!this.isOver) this.target.handler(this.attempt)
  }

  abandon(): void {
    this.isOver = true
  }

  /** The cancel request waits for the prelude's answer, since a request stops whichever statement is running. */
  cancel(): Promise<void> {
    this.cancelling ??= new Promise<void>((resolve) => {
      this.onAnswered = resolve
      if (this.isAnswered) resolve()
    }).then(() => this.interrupt())
    return this.cancelling
  }

  protected interrupt(): Promise<void> {
    return adapterOf(this.target.settings).interrupt(this.attempt, this.target)
  }

  protected createPrelude(statements: readonly string[], then: (hasFailed: boolean) => void): Query {
    const { attempt, target, prelude } = this
    const answered = (hasFailed: boolean): void => {
      if (this.isOver && !adapterOf(this.target.settings).isSent(attempt))
        adapterOf(this.target.settings).dropQueued(attempt, target)
      this.isAnswered = true
      this.onAnswered()
      then(hasFailed)
    }
    const onRows = (rows: TextRow[]): void => {
      if (!this.isOver && prelude.accepts?.(rows) === false) {
        this.isOver = true
        this.onDeclined()
      }
      answered(false)
    }
    this.isAnswered = false
    return createOwnQuery(target, statements.join(';\n'), onRows, (error) => {
      this.settle({ error: attributeTo(attempt, error) })
      answered(true)
    })
  }

  protected settle(outcome: Outcome): void {
    if (this.isOver) return
    this.isOver = true
    if ('error' in outcome) this.reject.call(this.attempt, outcome.error)
    else this.resolve.call(this.attempt, outcome.value)
  }
}

/** Version 4 says nothing more of a settled query, and a COPY's end is what its COMMIT waits for. */
const NEVER_SETTLED: PropertyDescriptor = { get: () => false, set: ignore, configurable: true }

/**
 * BEGIN and the prelude, the query, COMMIT, on a connection that does nothing else meanwhile. A failed BEGIN leaves no
 * transaction to abort, so only a read is sent before BEGIN has answered.
 */
export class PreludeTransaction extends PreludeRun implements ConnectionRequest {
  private connection: ExclusiveConnection | null = null
  private withdraw: () => void = ignore
  private outcome: Outcome | null = null
  private commit: Query | null = null
  private commitsAfterOutcome = false
  private repeats: 'may' | 'must' | 'did' = 'may'
  private finishStream: (() => void) | null = null

  override start(): void {
    const { attempt, target } = this
    settleWith(
      attempt,
      (value) => this.onResult(value),
      (error) => this.onOutcome({ error }),
    )
    if (attempt.streaming) Object.defineProperty(attempt, 'settled', NEVER_SETTLED)
    const acquire = (): void => {
      if (this.isOver) return
      target.queue?.block()
      this.withdraw = adapterOf(this.target.settings).acquire(target, this)
    }
    if (target.queue) target.queue.run(acquire, (error) => this.settle({ error }))
    else acquire()
  }

  override abandon(): void {
    super.abandon()
    this.withdraw()
  }

  onAcquired(connection: ExclusiveConnection): void {
    this.connection = connection
    this.withdraw = ignore
    if (this.isOver) this.release(connection, true)
    else this.open(connection)
  }

  onRefused(error: unknown): void {
    markIfUnsent(error)
    this.target.queue?.unblock()
    this.settle({ error })
  }

  protected override async interrupt(): Promise<void> {
    await this.connection?.cancel(this.outcome && this.commit ? this.commit : this.attempt)
  }

  /**
   * A query with parameters, a cursor, a description or a batch may go out without a Sync at first. If the BEGIN ahead of it fails,
   * PgBouncer 1.18 hands the server on and drops the answer. `prepare: false` is the sign of such a pooler, which requires it.
   */
  private get mayBeLostByPooler(): boolean {
    const { args, cursorFn, onlyDescribe, parts } = this.attempt
    return this.target.settings.prepare === false && Boolean(args.length > 0 || cursorFn || onlyDescribe || parts)
  }

  private open(connection: ExclusiveConnection): void {
    const { attempt, prelude } = this
    this.commitsAfterOutcome = attempt.streaming === true || !(Number(this.target.settings.max_pipeline) > 1)
    const isPipelined =
      prelude.onlyReads && !this.commitsAfterOutcome && !this.mayBeLostByPooler && connection.canPipeline(attempt)
    const begin = prelude.accepts ? 'begin isolation level read committed' : 'begin'
    const proceed = (hasFailed: boolean): void =>
      connection.whenIdle(() => {
        if (hasFailed) this.rollBack(connection)
        else if (this.isOver) this.sendCommit(connection)
        else this.sendQuery(connection)
      })
    connection.send(
      this.createPrelude([begin, ...(prelude.afterBegin?.() ?? prelude.statements)], isPipelined ? ignore : proceed),
    )
    if (isPipelined) this.sendQuery(connection)
  }

  private sendQuery(connection: ExclusiveConnection): void {
    connection.sendQuery(this.attempt, this.commitsAfterOutcome ? ignore : () => this.sendCommit(connection))
  }

  private onResult(value: unknown): void {
    const { attempt, target } = this
    if (!attempt.streaming || !isStream(value)) {
      this.onOutcome({ value })
      return
    }
    if (target.queue && 'write' in value) target.queue.copy = value
    delayFinish(value, (finish) => (this.finishStream = finish))
    this.resolve.call(attempt, value)
  }

  private onOutcome(outcome: Outcome): void {
    const { attempt, connection } = this
    // Version 4 sends nothing more on a held connection until this is called.
    attempt.onwrite?.()
    if (this.outcome) return
    this.outcome = outcome
    // Version 4 ends a cursor when its caller is done with the last batch, which may be after the COMMIT.
    if (!connection) {
      this.settle(outcome)
      return
    }
    if ('error' in outcome) {
      if (this.repeats === 'may' && adapterOf(this.target.settings).isStale(attempt, outcome.error))
        this.repeats = 'must'
      // A stream that closes before its error is known counts as finished.
      else if (attempt.streaming || isConnectionLoss(outcome.error)) this.settle(outcome)
    }
    if (this.commitsAfterOutcome) connection.whenIdle(() => this.sendCommit(connection))
  }

  private sendCommit(connection: ExclusiveConnection): void {
    const onError = (error: unknown): void => {
      const { outcome } = this
      if (isServerError(error) || codeOf(error) === '57014') connection.whenIdle(() => this.rollBack(connection))
      else this.release(connection, true)
      this.settle(outcome && 'error' in outcome ? outcome : { error: attributeTo(this.attempt, error) })
      this.target.onError?.(error)
    }
    this.commit = createOwnQuery(this.target, 'commit', () => this.onCommitted(connection), onError)
    connection.send(this.commit)
  }

  private onCommitted(connection: ExclusiveConnection): void {
    if (this.repeats === 'must' && !this.isOver && !this.cancelling) {
      this.repeat(connection)
      return
    }
    this.release(connection, true)
    this.finishStream?.()
    if (this.outcome) this.settle(this.outcome)
  }

  /** Repeats a query whose prepared statement was stale. The driver would repeat it too, but without the prelude. */
  private repeat(connection: ExclusiveConnection): void {
    const { attempt } = this
    this.repeats = 'did'
    connection.whenIdle(() => {
      this.outcome = this.commit = null
      Object.assign(attempt, adapterOf(this.target.settings).unsentFields, { timer: attempt.timer })
      attempt.options.prepare = false
      this.open(connection)
    })
  }

  /** Whether the transaction is still open is not known, and a ROLLBACK outside one raises a warning. */
  private rollBack(connection: ExclusiveConnection): void {
    const end = (isClean: boolean) => () => this.release(connection, isClean)
    const rollBack = (): void =>
      connection.whenIdle(() => connection.send(createOwnQuery(this.target, 'rollback', end(true), end(false))))
    connection.send(createOwnQuery(this.target, 'begin', rollBack, rollBack))
  }

  private release(connection: ExclusiveConnection, isClean: boolean): void {
    this.connection = null
    const release = (): void => {
      connection.release(isClean)
      this.target.queue?.unblock()
    }
    if (this.cancelling) void this.cancelling.then(release)
    else release()
  }
}
