import type { Prelude, TextRow } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { attributeTo } from './errors.js'
import { adapterOf, installationOf } from './installation.js'
import type { Query } from './internals.js'
import { createOwnQuery } from './own-query.js'
import type { DriverTarget } from './target.js'

export type Outcome = { readonly value: unknown } | { readonly error: unknown }

/**
 * One attempt at a query behind its prelude. It stands between the driver and the attempt's `resolve` and `reject`.
 * Here the connection is in a transaction already, so a failed prelude makes the server refuse the query.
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

  /** The request waits for the prelude's answer, since it would stop whichever statement is running. */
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
        adapterOf(this.target.settings).unsend(attempt, target)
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
