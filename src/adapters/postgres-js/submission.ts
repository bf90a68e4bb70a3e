import { isConnectionLoss } from '../../driver/faults.js'
import type { Parameters } from '../../driver/parameters.js'
import type { Query as PortQuery, QueryObserver, QueryTarget } from '../../driver/port.js'
import { ignore, ResolverError } from '../../errors.js'
import { copyOf, rejectParts, resolveParts } from './copies.js'
import { type CopyStream, discardStream, isStream, postponeErrors, watchStream } from './copy-stream.js'
import { dialect } from './dialect.js'
import { emptyOut } from './empty-query.js'
import { cancellationError } from './errors.js'
import { cancelOnServer, sendExclusively } from './exclusive.js'
import { type Channel, CONTEXT, type Listener, type Query, type Settings, SUBMISSION } from './internals.js'
import { PostgresJsParameters } from './parameters.js'
import { RowGate } from './row-gate.js'
import { closeGap } from './rows.js'
import { buildFor, isStatic, textOf } from './text.js'

function interceptResolve(this: Query, value: unknown): void {
  this[SUBMISSION]?.onResolve(this, value)
}

function interceptReject(this: Query, error: unknown): void {
  this[SUBMISSION]?.onReject(this, error)
}

/**
 * A query that its caller has started, across all attempts to run it. The first attempt of a plain query sends
 * the caller's own object, which is cheapest. Any other sends a copy, so that a node we gave up on can deliver nothing.
 */
export class Submission implements Listener, PortQuery {
  observer: QueryObserver | null = null
  /** The caller has cancelled or has had an error, or the driver's own time-out has run out. */
  stopped = false

  /** The object that the driver holds now. */
  private wire: Query | null = null
  private channel: Channel | null = null
  private copySource: Query | null = null
  private nativeResolve: Query['resolve'] | null = null
  private nativeReject: Query['reject'] | null = null
  private gate: RowGate | null = null
  private stream: CopyStream | null = null
  private lastWire: Query | null = null
  private answered = false

  constructor(
    private readonly query: Query,
    private readonly settings: Settings,
  ) {
    query[SUBMISSION] = this
  }

  /** What the client captured when the query was made. */
  get context(): unknown {
    return this.query[CONTEXT]
  }

  /** A key that stands for this query's text on every call, if there is one. */
  get callSite(): object | null {
    const { query } = this
    return query.tagged && isStatic(query) ? query.strings : null
  }

  /** Whether the server may have seen the latest attempt. */
  get sent(): boolean {
    const wire = this.wire ?? this.lastWire
    return wire !== null && (wire.state !== null || wire.connection !== undefined)
  }

  /** Whether the caller has been given rows, so that the query cannot start over. */
  get delivered(): boolean {
    return this.stream !== null || this.gate?.delivered === true
  }

  /** Whether the error came from the caller's own row callback. */
  isCallersError(error: unknown): boolean {
    return this.gate?.threw(error) === true
  }

  text(isEnough: (skeleton: string) => boolean): string {
    return textOf(this.query, this.settings, isEnough)
  }

  get parameters(): Parameters {
    return new PostgresJsParameters(this.query, this.settings)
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

  /** Has the row callbacks run through `enter`. The driver calls them from its socket's async context. */
  bindCallbacks(enter: <T>(callback: () => T) => T): void {
    this.gate = new RowGate(this.query, enter, () => this.observer?.onFirstRows?.())
  }

  send(target: QueryTarget, exclusive: boolean): void {
    const { channel } = target as QueryTarget & { channel: Channel }
    const wire = this.nextWire()
    this.wire = wire
    this.channel = channel
    this.nativeResolve ??= wire === this.query ? wire.resolve : null
    this.nativeReject ??= wire === this.query ? wire.reject : null
    if (wire === this.query) {
      wire.resolve = interceptResolve
      wire.reject = interceptReject
    }
    // A transaction handles the rejections of what it is given, which here is the copy.
    if (channel.leased && wire !== this.query) Promise.prototype.then.call(this.query, undefined, ignore)
    if (channel.hasNamedTypes) buildFor(wire, channel)
    if (exclusive) sendExclusively(wire, channel)
    else channel.handler(wire)
  }

  /** Forgets the current attempt. If it is still queued in the driver, it will not be sent. */
  abandon(): void {
    const { wire, channel, sent } = this
    if (wire === null || channel === null) return
    this.detach(wire)
    this.gate?.close(wire)
    if (wire.timer) clearTimeout(wire.timer)
    if (sent) return
    if (dialect().major === 4) return void channel.cancel(wire).catch(ignore)
    if (wire === this.query) this.copySource = copyOf(wire)
    emptyOut(wire, channel)
  }

  /** Asks the server to stop the current attempt, which still reports how it ends. */
  interrupt(): Promise<void> {
    // The driver takes a COPY for finished once it has handed over the stream, and would never send the request.
    if (this.wire && this.stream) this.wire.active = true
    return this.wire && this.channel ? cancelOnServer(this.wire, this.channel) : Promise.resolve()
  }

  resolve(value: unknown): void {
    if (this.answered) return
    this.answered = true
    const { query, lastWire } = this
    if (lastWire !== null && lastWire !== query) query.state = lastWire.state
    if (lastWire?.source) query.source = lastWire.source
    if (query.parts) resolveParts(query, value)
    ;(this.nativeResolve ?? query.resolve).call(query, value)
    this.keepListening()
  }

  resolveAs(command: string): void {
    this.resolve(Object.assign([], { command, count: null }))
  }

  reject(error: unknown): void {
    this.stream?.destroy(error instanceof Error ? error : undefined)
    if (this.answered) return
    this.answered = true
    this.stopped = true
    const { query, lastWire } = this
    if (lastWire?.timedOut) query.timedOut = true
    if (error instanceof ResolverError && query.origin) error.stack += query.origin.replace(/.*\n/, '\n')
    if (query.parts) rejectParts(query, lastWire, error)
    ;(this.nativeReject ?? query.reject).call(query, error)
    this.keepListening()
    this.gate?.fail(error)
  }

  cancel(): Promise<void> {
    const { wire, channel, sent } = this
    if (this.answered && wire === null) return Promise.resolve()
    this.stopped = true
    if (wire && channel && sent) {
      const request = channel.cancel(wire)
      // Version 3 discards this promise.
      request.catch(ignore)
      return request
    }
    this.abandon()
    if (this.observer) this.observer.onCancel(cancellationError())
    else this.reject(cancellationError())
    return Promise.resolve()
  }

  onResolve(wire: Query, value: unknown): void {
    if (wire.streaming && isStream(value)) this.follow(wire, value)
    else this.complete(wire, value)
  }

  onReject(wire: Query, error: unknown): void {
    if (wire !== this.wire) return
    const { channel } = this
    this.detach(wire)
    if (wire.timedOut) this.stopped = true
    if (isConnectionLoss(error) && !this.isCallersError(error)) this.gate?.close(wire)
    this.observer?.onError(error)
    if (!this.isCallersError(error)) channel?.onError?.(error)
  }

  private nextWire(): Query {
    const { query } = this
    if (!this.hasCallbacks && !query.parts && this.lastWire === null) return query

    const copy = copyOf(this.copySource ?? query)
    const { resolve, reject } = copy
    // A transaction watches the copy's own promise. The trace is left for the caller's query to finish.
    copy.resolve = (value) => {
      copy.trace = null
      resolve.call(copy, value)
      this.onResolve(copy, value)
    }
    copy.reject = (error) => {
      copy.trace = null
      reject.call(copy, error)
      this.onReject(copy, error)
    }
    if (this.hasCallbacks) {
      if (this.gate === null) this.bindCallbacks((callback) => callback())
      this.gate?.open(copy)
    }
    return copy
  }

  /** A COPY hands over its stream at once, and is finished when the stream is. */
  private follow(wire: Query, stream: CopyStream): void {
    const isCurrent = wire === this.wire
    if (isCurrent) this.stream = stream
    postponeErrors(stream)
    watchStream(stream, () => this.complete(wire, stream))
    if (isCurrent && !this.answered) this.resolve(stream)
    else discardStream(stream)
  }

  private complete(wire: Query, value: unknown): void {
    if (wire !== this.wire) return
    this.detach(wire)
    closeGap(value)
    this.observer?.onResult(value)
  }

  /** Version 4 says nothing more of a settled query. After a time-out or at the start of a COPY, we still need to hear its end. */
  private keepListening(): void {
    if (this.wire?.settled) this.wire.settled = false
  }

  private detach(wire: Query): void {
    this.wire = null
    this.lastWire = wire
    if (this.answered && wire.settled === false) wire.settled = true
  }
}
