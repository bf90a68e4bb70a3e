import pg from 'pg'
import type { Prelude, Query, QueryObserver, QueryTarget } from '../../../base/driver/port.js'
import { clearTimeout, queueMicrotask, setTimeout } from '../../../base/time.js'
import { Attempt, type Subject } from './attempt.js'
import type { Backend } from './backend.js'
import { cancellation } from './errors.js'
import type { Submittable } from './internals.js'
import { PgParameters, type Source } from './parameters.js'
import type { Target } from './target.js'

/** The client that a query was made on. */
export interface Caller {
  readonly types: pg.CustomTypesConfig
  readonly binary: boolean
  readonly queryTimeout: number
  /** The text of each statement that it has named. */
  readonly statements: Map<string, string>
  /** Runs a callback of the user's in the context that the query was made in. */
  enter(context: unknown, callback: () => void): void
  onNotice(notice: unknown): void
  /** The connection that ran its latest query has broken, while nobody was using it. */
  onIdleLoss(endpoint: object, error: Error): void
  /** The query is about to be answered. */
  onAnswer(query: PgQuery): void
}

/** A query of any form, across all attempts to run it. */
export abstract class PgQuery implements Query, Subject {
  readonly parameters: PgParameters
  observer: QueryObserver | null = null
  readonly callSite = null
  readonly onlyDescribes = false
  /** Whether its caller gets rows as they come. */
  hasCallbacks = true
  abstract readonly isOpaque: boolean
  sent = false
  delivered = false
  stopped = false
  protected isAnswered = false
  private attempt: Attempt | null = null
  private target: Target | null = null
  private timer: NodeJS.Timeout | null = null

  constructor(
    protected readonly caller: Caller,
    readonly context: unknown,
    source: Source,
  ) {
    this.parameters = new PgParameters(source)
  }

  get isStream(): boolean {
    return this.isOpaque
  }

  /** The connection that is running it now. */
  get backend(): Backend | null {
    return this.attempt?.backend ?? null
  }

  abstract open(): Submittable
  /** Gives the caller its outcome. */
  protected abstract succeed(result: unknown): void
  protected abstract fail(error: unknown): void

  messages(): Buffer | null {
    return null
  }

  text(): string {
    return this.parameters.text
  }

  rowCountOf(result: unknown): number | null {
    return (result as Partial<pg.QueryResult> | null)?.rowCount ?? null
  }

  isCallersError(_error: unknown): boolean {
    return false
  }

  bindCallbacks(): void {}

  send(target: QueryTarget, _exclusive: boolean, prelude: Prelude | null): void {
    this.sent = false
    if (this.stopped) {
      queueMicrotask(() => this.observer?.onCancel(cancellation()))
      return
    }
    this.attempt = new Attempt(this, prelude)
    this.target = target as Target
    this.target.send(this.attempt)
  }

  abandon(): void {
    const { attempt } = this
    this.attempt = null
    if (attempt?.backend) attempt.mute()
    else if (attempt) this.target?.withdraw(attempt)
  }

  async interrupt(): Promise<void> {
    await this.backend?.cancel()
  }

  /** As `pg_cancel_backend` would. */
  cancel(): void {
    this.stopped = true
    if (this.backend) void this.interrupt()
    else this.giveUp(cancellation())
  }

  /** As pg's `client.end` does to a query that has not finished. */
  terminate(error: Error): void {
    this.stopped = true
    if (this.backend) void this.backend.close(false, error)
    else this.giveUp(error)
  }

  /** As in pg, the server is left to finish a query that it already has. */
  limitTo(milliseconds: number): void {
    this.timer = setTimeout(() => {
      const error = new Error('Query read timeout')
      if (this.backend) this.reject(error)
      else this.giveUp(error)
    }, milliseconds)
  }

  resolve(result: unknown): void {
    if (this.answer()) this.caller.enter(this.context, () => this.succeed(result))
  }

  resolveAs(command: string): void {
    this.resolve(resultOf(command))
  }

  reject(error: unknown): void {
    this.stopped = true
    if (!this.answer()) return
    if (this.backend) this.attempt?.mute()
    const tell = (): void => this.caller.enter(this.context, () => this.fail(error))
    // It may have been refused inside `query`, before its caller could listen. pg too waits a tick.
    if (this.sent) tell()
    else process.nextTick(tell)
  }

  onSent(backend: Backend): void {
    this.sent = true
    this.parameters.onAttempt()
    backend.lastCaller = this.caller
  }

  onNotice(notice: unknown): void {
    this.caller.onNotice(notice)
  }

  onMuted(): void {}

  onEnded(attempt: Attempt): void {
    if (attempt !== this.attempt) return
    this.attempt = null
    if (attempt.isDeclined) this.observer?.onDeclined?.()
    else this.conclude(attempt)
  }

  protected conclude({ failure }: Attempt): void {
    if (failure) this.observer?.onError(failure.error)
    else this.observer?.onResult(null)
  }

  /** The caller is about to get something, after which the query cannot start over. */
  protected deliver(): void {
    if (this.delivered) return
    this.delivered = true
    this.observer?.onFirstRows?.()
  }

  private giveUp(error: Error): void {
    this.stopped = true
    this.abandon()
    this.observer?.onCancel(error)
    this.reject(error)
  }

  private answer(): boolean {
    if (this.isAnswered) return false
    this.isAnswered = true
    if (this.timer) clearTimeout(this.timer)
    this.caller.onAnswer(this)
    return true
  }
}

function resultOf(command: string): pg.QueryResult {
  return Object.assign(new pg.Result('', pg.types), { command })
}
