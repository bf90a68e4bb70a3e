import { isConnectionLoss, markLoginRefusal } from '../../base/driver/faults.js'
import type { Parameters } from '../../base/driver/parameters.js'
import type { Query as PortQuery, Prelude, QueryObserver, QueryTarget, WaitLimit } from '../../base/driver/port.js'
import { ignore, ResolverError } from '../../base/errors.js'
import type { Adapter, Timeouts } from './adapter.js'
import { cancellationError } from './errors.js'
import { adapterOf, installationOf } from './installation.js'
import {
  CONTEXT,
  type CopyStream,
  type Listener,
  type Query,
  type Settings,
  SUBMISSION,
  settleWith,
} from './internals.js'
import { PostgresJsParameters } from './parameters.js'
import { PreludeRun, PreludeTransaction } from './prelude.js'
import { discardStream, isStream, postponeErrors, RowGate, watchStream } from './streams.js'
import type { DriverTarget } from './target.js'
import { buildFor, isStatic, textOf } from './text.js'

function interceptResolve(this: Query, value: unknown): void {
  this[SUBMISSION]?.onResolve(this, value)
}

function interceptReject(this: Query, error: unknown): void {
  this[SUBMISSION]?.onReject(this, error)
}

/**
 * A query that its caller has started, across all attempts to run it. The first attempt of a plain query sends
 * the caller's own object. Every other attempt sends a copy, so that a node we gave up on can deliver nothing.
 */
export class Submission implements Listener, PortQuery {
  observer: QueryObserver | null = null
  stopped = false

  /** The object that the driver holds now. */
  private attempt: Query | null = null
  private target: DriverTarget | null = null
  private copySource: Query | null = null
  private nativeResolve: Query['resolve'] | null = null
  private nativeReject: Query['reject'] | null = null
  private gate: RowGate | null = null
  private stream: CopyStream | null = null
  private lastAttempt: Query | null = null
  private preludeRun: PreludeRun | null = null
  private readonly adapter: Adapter
  private readonly timeouts: Timeouts | null
  private answered = false

  constructor(
    private readonly query: Query,
    private readonly settings: Settings,
  ) {
    query[SUBMISSION] = this
    this.adapter = adapterOf(settings)
    this.timeouts = this.adapter.startTimeouts(query, settings)
  }

  get context(): unknown {
    return this.query[CONTEXT]
  }

  get callSite(): object | null {
    const { query } = this
    return query.tagged && isStatic(query, this.settings) ? query.strings : null
  }

  text(isEnough: (skeleton: string) => boolean): string {
    return textOf(this.query, this.settings, isEnough)
  }

  rowCountOf(result: unknown): number | null {
    return (result as { count?: number | null } | null)?.count ?? null
  }

  get isStream(): boolean {
    return this.query.streaming === true
  }

  get onlyDescribes(): boolean {
    return this.query.onlyDescribe === true
  }

  get hasCallbacks(): boolean {
    return this.query.cursorFn !== undefined || this.query.forEachFn !== undefined
  }

  get sent(): boolean {
    const attempt = this.attempt ?? this.lastAttempt
    return attempt !== null && this.adapter.isSent(attempt)
  }

  get delivered(): boolean {
    return this.stream !== null || this.gate?.delivered === true
  }

  isCallersError(error: unknown): boolean {
    return this.gate?.threw(error) === true
  }

  get parameters(): Parameters {
    return new PostgresJsParameters(this.query, this.settings, this.attempt ?? this.lastAttempt)
  }

  get waitLimit(): WaitLimit | null {
    return this.timeouts?.waitLimit(this.settings) ?? null
  }

  /** Has the row callbacks run through `enter`. The driver calls them from its socket's async context. */
  bindCallbacks(enter: <T>(callback: () => T) => T): void {
    this.gate = new RowGate(this.query, this.settings, enter, () => this.observer?.onFirstRows?.())
  }

  send(destination: QueryTarget, exclusive: boolean, prelude: Prelude | null): void {
    const { target } = destination as QueryTarget & { target: DriverTarget }
    const attempt = this.nextAttempt(prelude !== null, target.isHeld)
    this.attempt = attempt
    this.target = target
    this.nativeResolve ??= attempt === this.query ? attempt.resolve : null
    this.nativeReject ??= attempt === this.query ? attempt.reject : null
    if (attempt === this.query) {
      attempt.resolve = interceptResolve
      attempt.reject = interceptReject
    }
    // A transaction handles the rejections of what it is given, which here is the copy.
    if (target.isHeld && attempt !== this.query) Promise.prototype.then.call(this.query, undefined, ignore)
    if (target.hasNamedTypes) buildFor(attempt, target)
    this.timeouts?.limit(attempt, target.settings, () => this.onTimedOut(attempt))
    this.preludeRun = null
    if (prelude) {
      const Run = prelude.opensTransaction ? PreludeTransaction : PreludeRun
      this.preludeRun = new Run(attempt, target, prelude, () => this.onDeclined(attempt))
      this.preludeRun.start()
    } else if (exclusive) this.adapter.sendAlone(attempt, target)
    else target.handler(attempt)
    if (this.timeouts && !target.isHeld && !this.sent)
      this.timeouts.limitQueue(
        this.settings,
        (error) => attempt.connection === undefined && this.failUnsent(attempt, error),
      )
  }

  abandon(): void {
    const { attempt, target, sent } = this
    if (attempt === null || target === null) return
    this.detach(attempt)
    this.gate?.close(attempt)
    this.preludeRun?.abandon()
    if (sent) return
    if (attempt === this.query) this.copySource = copyOf(attempt, this.settings)
    this.adapter.dropQueued(attempt, target)
  }

  interrupt(): Promise<void> {
    // The driver takes a COPY for finished once it has handed over the stream, and would never send the request.
    if (this.attempt && this.stream) this.attempt.active = true
    if (this.attempt && this.preludeRun) return this.preludeRun.cancel()
    return this.attempt && this.target ? this.adapter.interrupt(this.attempt, this.target) : Promise.resolve()
  }

  resolve(value: unknown): void {
    if (this.answered) return
    this.answered = true
    const { query, lastAttempt } = this
    if (lastAttempt !== null && lastAttempt !== query) query.state = lastAttempt.state
    if (lastAttempt?.source) query.source = lastAttempt.source
    if (query.parts) resolveParts(query, value)
    ;(this.nativeResolve ?? query.resolve).call(query, value)
    // The caller may keep the query for long, and must not keep our state alive with it.
    if (this.attempt === null) this.observer = null
    else this.keepUnsettled()
  }

  resolveAs(command: string): void {
    this.resolve(Object.assign([], { command, count: null }))
  }

  reject(error: unknown): void {
    this.stream?.destroy(error instanceof Error ? error : undefined)
    if (this.answered) return
    this.answered = true
    this.stopped = true
    const { query, lastAttempt } = this
    if (lastAttempt?.timedOut) query.timedOut = true
    if (error instanceof ResolverError && query.origin) error.stack += query.origin.replace(/.*\n/, '\n')
    if (query.parts) rejectParts(query, lastAttempt, error)
    ;(this.nativeReject ?? query.reject).call(query, error)
    this.keepUnsettled()
    this.gate?.fail(error)
  }

  cancel(): Promise<void> {
    const { attempt, target, sent } = this
    if (this.answered && attempt === null) return Promise.resolve()
    this.stopped = true
    if (attempt && target && sent) {
      const request = this.preludeRun?.cancel() ?? this.adapter.cancel(attempt, target)
      // Version 3 discards this promise.
      request.catch(ignore)
      return request
    }
    this.abandon()
    if (this.observer) this.observer.onCancel(cancellationError())
    else this.reject(cancellationError())
    return Promise.resolve()
  }

  onResolve(attempt: Query, value: unknown): void {
    if (attempt.streaming && isStream(value)) this.follow(attempt, value)
    else this.complete(attempt, value)
  }

  onReject(attempt: Query, error: unknown): void {
    if (attempt !== this.attempt) return
    const { target } = this
    if (!this.preludeRun && !this.sent) markLoginRefusal(error)
    this.detach(attempt)
    if (attempt.timedOut) this.stopped = true
    if (isConnectionLoss(error) && !this.isCallersError(error)) this.gate?.close(attempt)
    this.observer?.onError(error)
    if (!this.isCallersError(error)) target?.onError?.(error)
  }

  private onTimedOut(attempt: Query): void {
    if (attempt !== this.attempt) return
    attempt.timedOut = this.stopped = true
    if (this.sent) (this.preludeRun?.cancel() ?? this.target?.cancel(attempt))?.catch(ignore)
    else this.failUnsent(attempt, cancellationError())
  }

  private failUnsent(attempt: Query, error: Error): void {
    if (attempt !== this.attempt) return
    this.abandon()
    this.observer?.onError(error)
  }

  private onDeclined(attempt: Query): void {
    if (attempt !== this.attempt) return
    this.abandon()
    this.observer?.onDeclined?.()
  }

  private nextAttempt(hasPrelude: boolean, isHeld: boolean): Query {
    const { query } = this
    if (!hasPrelude && !this.hasCallbacks && !query.parts && this.lastAttempt === null) return query

    const copy = attemptOf(this.copySource ?? query, this.settings, this, isHeld)
    if (this.hasCallbacks) {
      if (this.gate === null) this.bindCallbacks((callback) => callback())
      this.gate?.open(copy)
    }
    return copy
  }

  /** A COPY hands over its stream at once, and is finished when the stream is. */
  private follow(attempt: Query, stream: CopyStream): void {
    const isCurrent = attempt === this.attempt
    if (isCurrent) this.stream = stream
    postponeErrors(stream)
    watchStream(stream, this.settings, () => this.complete(attempt, stream))
    if (isCurrent && !this.answered) this.resolve(stream)
    else discardStream(stream)
  }

  private complete(attempt: Query, value: unknown): void {
    if (attempt !== this.attempt) return
    this.detach(attempt)
    this.adapter.repairResult?.(value)
    this.observer?.onResult(value)
  }

  /** Version 4 says nothing more of a settled query. After a time-out or at the start of a COPY, we still need to hear its end. */
  private keepUnsettled(): void {
    if (this.attempt?.settled) this.attempt.settled = false
  }

  private detach(attempt: Query): void {
    this.timeouts?.stop(attempt, this.settings, this.sent)
    this.attempt = null
    this.lastAttempt = attempt
    if (this.answered && attempt.settled === false) attempt.settled = true
  }
}

const partErrors = new WeakMap<Query, unknown>()

/**
 * An unsent query with the same text and modifiers. Set `isWatched` for a copy that goes to a transaction: the driver
 * watches the promise of each query there, so the copy must be a real promise.
 */
function copyOf(query: Query, settings: Settings, isWatched = false): Query {
  const { strings, handler } = query
  const { Query, createUnawaited, adapter } = installationOf(settings)
  const copy = isWatched ? new Query(strings, [], handler) : createUnawaited(strings, handler, query)
  const { resolve, reject, fulfil, fail } = copy
  Object.assign(copy, query, adapter.unsentFields)
  settleWith(copy, resolve, reject)
  copy.fulfil = fulfil
  copy.fail = fail
  copy.executed = true
  copy.options = { ...query.options }
  if (query.parts) copy.parts = query.parts.map((part) => copyOfPart(part, settings))
  if (isWatched) Promise.prototype.then.call(copy, undefined, ignore)
  return copy
}

/** A copy that reports its outcome to `listener`. The trace is left for the caller's query to finish. */
function attemptOf(query: Query, settings: Settings, listener: Listener, isWatched: boolean): Query {
  const copy = copyOf(query, settings, isWatched)
  const { resolve, reject } = copy
  settleWith(
    copy,
    (value) => {
      copy.trace = null
      resolve.call(copy, value)
      listener.onResolve(copy, value)
    },
    (error) => {
      copy.trace = null
      reject.call(copy, error)
      listener.onReject(copy, error)
    },
  )
  return copy
}

function copyOfPart(part: Query, settings: Settings): Query {
  const copy = copyOf(part, settings)
  copy.fail = (error) => partErrors.set(copy, error)
  return copy
}

/** The queries in a batch can be awaited one by one, so each gets its share of the outcome. */
function resolveParts(batch: Query, results: unknown): void {
  for (const [index, part] of (batch.parts ?? []).entries()) part.resolve((results as unknown[])[index])
}

function rejectParts(batch: Query, attempt: Query | null, error: unknown): void {
  for (const [index, part] of (batch.parts ?? []).entries()) {
    const copy = attempt?.parts?.[index]
    part.reject((copy && partErrors.get(copy)) ?? error)
    part.catch(ignore)
  }
}
