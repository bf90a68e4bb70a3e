import type { Backend } from './backend.js'
import { terminated } from './errors.js'
import type { Callback, Submittable, Wire } from './internals.js'
import type { Source } from './parameters.js'
import { type Caller, PgQuery } from './query.js'

/**
 * A query object of the caller's, such as a `pg.Query` with listeners or a COPY stream. pg is given a go-between with
 * the same text, which passes the server's messages on, and holds the outcome back until the core has recorded it.
 */
export class ObjectQuery extends PgQuery {
  readonly hasCallbacks = true
  /** The go-between of the attempt whose messages reach the object. */
  private listening: Submittable | null = null
  private wire: Wire | null = null
  private hasHeardError = false

  /** An object that `isStream` deals with the connection in its own way, so it runs only once. */
  constructor(
    caller: Caller,
    context: unknown,
    protected readonly object: Submittable,
    readonly isStream: boolean,
    source: Source = object,
  ) {
    super(caller, context, source)
  }

  protected callDriver(backend: Backend, callback: Callback): void {
    const { object } = this
    const { name, text, values } = this.source
    const pass =
      <Args extends unknown[]>(handle: (...args: Args) => void) =>
      (...args: Args): void => {
        if (this.listening !== between) return
        this.deliver()
        try {
          handle(...args)
        } catch (error) {
          this.reject(error)
        }
      }
    const between: Submittable = {
      ...{ name, text, values, query_timeout: object.query_timeout },
      submit: (wire) => this.write(wire),
      handleRowDescription: (message) => this.listening === between && this.describe(message),
      handleDataRow: pass((message) => object.handleDataRow(message)),
      handlePortalSuspended: pass((wire) => object.handlePortalSuspended(this.wireFor(wire))),
      handleEmptyQuery: pass((wire) => object.handleEmptyQuery(this.wireFor(wire))),
      handleCommandComplete: pass((message, wire) => object.handleCommandComplete(message, this.wireFor(wire))),
      handleCopyInResponse: (wire) =>
        this.listening === between && object.handleCopyInResponse
          ? object.handleCopyInResponse(wire)
          : backend.destroy(terminated()),
      handleCopyData: pass((message, wire) => object.handleCopyData(message, wire)),
      handleError: (error) => {
        if (this.listening === between && !backend.isGone) this.onServerError(error, backend)
        between.callback?.(error)
      },
      handleReadyForQuery: () => between.callback?.(null, null),
    }
    this.listening = between
    this.wire = backend.wire
    if (this.isStream) this.deliver()
    backend.query(between, callback)
  }

  /** Writes the query. Returns an error where the object refuses to. */
  protected write(wire: Wire): unknown {
    return this.object.submit(wire)
  }

  protected describe(message: unknown): void {
    this.object.handleRowDescription(message)
  }

  /** The connection as the object knows it. */
  protected wireFor(wire: Wire): Wire {
    return wire
  }

  /** An object of an unknown kind hears at once, since it may have to write something before the server will go on. */
  protected onServerError(error: unknown, { wire }: Backend): void {
    if (this.isStream) this.fail(error)
    else if (this.source.rows) wire.sync()
    this.listening = null
  }

  protected mute(backend: Backend): void {
    const wouldStall = this.listening !== null && (this.isStream || Boolean(this.source.rows))
    this.listening = null
    if (wouldStall) backend.destroy(terminated())
  }

  protected succeed(): void {
    this.object.handleReadyForQuery(this.wire)
  }

  protected fail(error: unknown): void {
    if (this.hasHeardError) return
    this.hasHeardError = true
    this.object.handleError(error, this.wire)
  }
}
