import type { Attempt } from './attempt.js'
import { NativeQuery, type Submittable } from './internals.js'
import { messagesOf } from './messages.js'
import { type Caller, PgQuery } from './query.js'

/** One of pg's own `Query` objects: made by us from a text or a configuration, or by the user for its events. */
export class PlainQuery extends PgQuery {
  readonly isOpaque = false
  private parserError: unknown = null
  /** It has given the client a new statement name, which no server has parsed yet. */
  private hasNamed = false
  private isOpened = false

  constructor(
    caller: Caller,
    context: unknown,
    private readonly native: NativeQuery,
    isUsers: boolean,
  ) {
    super(caller, context, native)
    this.hasCallbacks = isUsers
  }

  /** Settles its text and values. Returns the error that pg would give instead of sending it. */
  prepare(): unknown {
    try {
      this.parameters.fix()
    } catch (error) {
      return error
    }
    return this.native.name ? this.resolveName(this.native.name) : null
  }

  open(): Submittable {
    const { native } = this
    if (this.isOpened) {
      native._result = new NativeQuery({ rowMode: native._rowMode, types: native._result?._types })._result
      native._results = native._result
    } else if (this.hasCallbacks) native.prependOnceListener('row', () => this.deliver())
    this.isOpened = true
    return native
  }

  /** A query object of the user's may have its own way to write itself. */
  override messages(): Buffer | null {
    return this.hasCallbacks ? null : messagesOf(this.native)
  }

  override isCallersError(error: unknown): boolean {
    return error === this.parserError
  }

  protected override conclude({ failure, isParsed }: Attempt): void {
    const { native } = this
    this.parserError = native._canceledDueToError || null
    if (isParsed) this.hasNamed = false
    if (this.parserError) this.observer?.onError(this.parserError)
    else if (failure) this.observer?.onError(failure.error)
    else this.observer?.onResult(native._results)
  }

  protected succeed(result: unknown): void {
    this.native.callback?.(null, result)
    this.native.emit('end', result)
  }

  protected fail(error: unknown): void {
    if (this.hasNamed) this.caller.statements.delete(this.native.name as string)
    this.native.handleError(error, null)
  }

  private resolveName(name: string): Error | null {
    const { native } = this
    const known = this.caller.statements.get(name)
    if (!native.text) native.text = known ?? ''
    else if (known === undefined) {
      this.caller.statements.set(name, native.text as string)
      this.hasNamed = true
    } else if (native.text !== known)
      return new Error(`Prepared statements must be unique - '${name}' was used for a different statement`)
    return null
  }
}
