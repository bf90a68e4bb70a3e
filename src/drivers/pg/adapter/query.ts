import type pg from 'pg'
import { AsyncContext } from '../../../base/async-context.js'
import { isServerError } from '../../../base/driver/faults.js'
import type { Prelude, Query, QueryObserver, QueryTarget, TextRow } from '../../../base/driver/port.js'
import { clearTimeout, queueMicrotask, setTimeout } from '../../../base/time.js'
import { Attempt, type Subject } from './attempt.js'
import type { Backend, JobTarget } from './backend.js'
import { cancellation, readTimeout } from './errors.js'
import { type Callback, emptyResult, forgetOtherStatement, type PgModule, type ValueMapper } from './internals.js'
import { PgParameters, type Source } from './parameters.js'

/** How many statement names are remembered for a client. Past that, a name without its text runs on the primary. */
const MAX_NAMES = 1000

/** The client that a query was made on. */
export interface Caller {
  readonly driver: PgModule
  readonly types: pg.CustomTypesConfig
  readonly binary: boolean
  readonly queryTimeout: number
  /** The text of each statement that the client has named. */
  readonly statements: Map<string, string>
  onNotice(notice: unknown): void
  /** The query is about to be answered. */
  onAnswer(query: PgQuery): void
}

/** As in pg, what a callback of the user's throws is an uncaught exception, and leaves the connection as it was. */
export function callUser(context: AsyncContext, callback: () => void): void {
  try {
    context.runInAsyncScope(callback)
  } catch (error) {
    process.nextTick(() => {
      throw error
    })
  }
}

/** A query of any form, across all attempts to run it. */
export abstract class PgQuery implements Query, Subject {
  readonly parameters: PgParameters
  observer: QueryObserver | null = null
  readonly callSite = null
  readonly onlyDescribes = false
  abstract readonly hasCallbacks: boolean
  abstract readonly isStream: boolean
  sent = false
  delivered = false
  stopped = false

  /** Tracers find a query's parent in the async context of its caller, which may be long gone when it is sent. */
  private readonly asyncContext = new AsyncContext()
  private isAnswered = false
  private attempt: Attempt | null = null
  private target: JobTarget | null = null
  private timer: NodeJS.Timeout | null = null
  private callersError: unknown = null
  /** The query has given its client a new statement name, which no server has parsed yet. */
  private hasUnparsedName = false
  private mustPrepareAgain = false

  constructor(
    protected readonly caller: Caller,
    readonly context: unknown,
    protected readonly source: Source,
  ) {
    this.parameters = new PgParameters(source)
  }

  /** The connection that is running the query now. */
  get backend(): Backend | null {
    return this.attempt?.backend ?? null
  }

  /** Calls `backend.query`. */
  protected abstract callDriver(backend: Backend, callback: Callback): void
  /** Keeps the rest of the running attempt's answer from the caller, and sees that the server gets to its end. */
  protected abstract mute(backend: Backend): void
  /** Gives the caller its outcome. */
  protected abstract succeed(result: unknown): void
  protected abstract fail(error: unknown): void

  /** Settles the query's text and values. Throws the error that pg would give instead of sending it. */
  fix(toSent: ValueMapper): void {
    const { source } = this
    const { statements } = this.caller
    this.parameters.fix(toSent)
    if (!source.name) return
    const known = statements.get(source.name)
    if (!source.text) source.text = known ?? source.text
    else if (known === undefined && statements.size < MAX_NAMES) {
      statements.set(source.name, source.text as string)
      this.hasUnparsedName = true
    } else if (known !== undefined && source.text !== known)
      throw new Error(`Prepared statements must be unique - '${source.name}' was used for a different statement`)
  }

  /** Applies `query_timeout` to the wait for a server. From then on pg applies it, with that node's own value. */
  limitWait(): void {
    // Early versions of pg 8 ignore a query's own value. Those that export `Result` all know it.
    const own = this.caller.driver.Result === undefined ? 0 : this.source.query_timeout
    const milliseconds = own || this.caller.queryTimeout
    if (milliseconds) this.timer = setTimeout(() => this.giveUp(readTimeout()), milliseconds)
  }

  text(): string {
    return this.parameters.text
  }

  rowCountOf(result: unknown): number | null {
    return this.source.rows ? null : ((result as Partial<pg.QueryResult> | null)?.rowCount ?? null)
  }

  isCallersError(error: unknown): boolean {
    return error === this.callersError
  }

  bindCallbacks(): void {}

  send(target: QueryTarget, _exclusive: boolean, prelude: Prelude | null): void {
    this.sent = false
    if (this.stopped) queueMicrotask(() => this.observer?.onCancel(cancellation(this.caller.driver)))
    else this.startAttempt(target as QueryTarget & JobTarget, prelude)
  }

  abandon(): void {
    const { attempt } = this
    if (attempt === null) return
    this.attempt = null
    attempt.isAbandoned = true
    if (attempt.backend === null) this.target?.withdraw(attempt)
    else if (this.sent) this.mute(attempt.backend)
  }

  async interrupt(): Promise<void> {
    await this.backend?.cancel()
  }

  /** Stops the query as `pg_cancel_backend` would. */
  cancel(): void {
    this.stopped = true
    if (this.backend && this.sent) void this.interrupt()
    else this.giveUp(cancellation(this.caller.driver))
  }

  /** Stops the query as the end of its client does in pg. */
  terminate(error: Error): void {
    const { backend } = this
    this.stopped = true
    if (backend === null) this.giveUp(error)
    else backend.destroy(error)
  }

  resolve(result: unknown): void {
    if (this.answer()) callUser(this.asyncContext, () => this.succeed(result))
  }

  resolveAs(command: string): void {
    this.resolve(emptyResult(this.caller.driver, command))
  }

  reject(error: unknown): void {
    this.stopped = true
    if (!this.answer()) return
    if (this.hasUnparsedName) this.caller.statements.delete(this.source.name as string)
    if (this.backend && this.sent) this.mute(this.backend)
    const tell = (): void => callUser(this.asyncContext, () => this.fail(error))
    // The query may have been refused inside `query`, before its caller could listen. pg too waits a tick.
    if (this.sent) tell()
    else process.nextTick(tell)
  }

  canPipelineOn(_backend: Backend): boolean {
    return false
  }

  submitTo(backend: Backend, callback: Callback): void {
    const { name, text } = this.source
    this.sent = true
    this.stopTimer()
    this.parameters.onAttempt()
    if (name && text && backend.isShared) forgetOtherStatement(backend.wire, name, this.mustPrepareAgain ? null : text)
    this.asyncContext.runInAsyncScope(this.callDriver, this, backend, callback)
  }

  onRow(row: TextRow): void {
    this.parameters.onRow(row)
  }

  onNotice(notice: unknown): void {
    callUser(this.asyncContext, () => this.caller.onNotice(notice))
  }

  onTimeout(error: unknown): void {
    this.reject(error)
  }

  onEnded(attempt: Attempt): void {
    if (attempt !== this.attempt) return
    const { backend, failure, prelude } = attempt
    this.attempt = null
    if (this.hasUnparsedName) this.hasUnparsedName = !backend?.wire.parsedStatements[this.source.name as string]
    if (attempt.isDeclined) this.observer?.onDeclined?.()
    else if (failure === null) this.observer?.onResult(attempt.result)
    else if (backend?.isShared && backend.status === 'I' && this.mayPrepareAgain(failure.error)) {
      this.mustPrepareAgain = true
      this.startAttempt(this.target as JobTarget, prelude)
    } else {
      // With the connection sound, an error that is not the server's comes from a type parser or a wrapper of `query`.
      if (backend?.isGone === false && !isServerError(failure.error)) this.callersError = failure.error
      this.observer?.onError(failure.error)
    }
  }

  /** The caller is about to get something, after which the query cannot start over. */
  protected deliver(): void {
    if (this.delivered) return
    this.delivered = true
    this.observer?.onFirstRows?.()
  }

  private startAttempt(target: JobTarget, prelude: Prelude | null): void {
    this.attempt = new Attempt(this, prelude)
    this.target = target
    target.send(this.attempt)
  }

  /** DDL spoils a prepared statement. pg's pool gets rid of it by closing the client, which leaves a replica's connection open. */
  private mayPrepareAgain(error: unknown): boolean {
    const isSpoilt = isServerError(error) && error.routine === 'RevalidateCachedQuery'
    return isSpoilt && Boolean(this.source.name) && !this.mustPrepareAgain && !this.stopped
  }

  private giveUp(error: Error): void {
    this.stopped = true
    this.abandon()
    this.observer?.onCancel(error)
    this.reject(error)
  }

  private stopTimer(): void {
    if (this.timer) clearTimeout(this.timer)
    this.timer = null
  }

  private answer(): boolean {
    if (this.isAnswered) return false
    this.isAnswered = true
    this.stopTimer()
    this.caller.onAnswer(this)
    return true
  }
}
