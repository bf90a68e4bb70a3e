import type { Backend } from './backend.js'
import { type Callback, internalsOf } from './internals.js'
import type { Source } from './parameters.js'
import { type Caller, PgQuery } from './query.js'

/** A query that was given as a text or a configuration. Each attempt is one ordinary call of pg's `query`. */
export class PlainQuery extends PgQuery {
  readonly hasCallbacks = false
  readonly isStream = false

  constructor(
    caller: Caller,
    context: unknown,
    config: Source,
    /** Whether the caller passed a text, as a wrapper of `query` may expect to see it. */
    private readonly isText: boolean,
    private readonly callback: Callback,
  ) {
    super(caller, context, config)
  }

  /** When `query_timeout` runs out, pg takes a queued query for unsent. Batches need an answer before the next message. */
  override canPipelineOn({ client }: Backend): boolean {
    const { rows, query_timeout } = this.source
    return !rows && !query_timeout && !internalsOf(client).connectionParameters.query_timeout
  }

  protected callDriver(backend: Backend, callback: Callback): void {
    const { source } = this
    backend.parseWith(this.caller.types)
    if (this.isText) backend.query(source.text, source.values, callback)
    else backend.query({ ...source }, undefined, source.rows ? syncingAfterError(backend, callback) : callback)
  }

  protected mute(): void {}

  protected succeed(result: unknown): void {
    this.callback(null, result)
  }

  protected fail(error: unknown): void {
    this.callback(error)
  }
}

/** After an error in a result that comes in batches, pg sends no Sync, and the server waits for one for ever. */
function syncingAfterError({ wire }: Backend, callback: Callback): Callback {
  const sync = (): void => wire.sync()
  wire.prependOnceListener('errorMessage', sync)
  return (error, result) => {
    wire.off('errorMessage', sync)
    callback(error, result)
  }
}
