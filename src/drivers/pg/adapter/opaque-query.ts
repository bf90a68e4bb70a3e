import type { Attempt } from './attempt.js'
import type { Submittable, Wire } from './internals.js'
import { type Caller, PgQuery } from './query.js'

/** Any other query object, such as a COPY stream. It gets the real connection, and so runs only once. */
export class OpaqueQuery extends PgQuery {
  readonly isOpaque = true
  private wire: Wire | null = null
  private hasHeardError = false

  constructor(
    caller: Caller,
    context: unknown,
    private readonly submittable: Submittable,
  ) {
    super(caller, context, submittable)
  }

  open(): Submittable {
    const { submittable } = this
    this.deliver()
    this.wire = this.backend?.wire ?? null
    return new Proxy(submittable, {
      get: (_, key: keyof Submittable) => {
        const member = submittable[key]
        // It hears of an error at once, since it may have to write something before the server will go on.
        if (key === 'handleError') return (error: unknown) => this.fail(error)
        return typeof member === 'function' ? member.bind(submittable) : member
      },
    })
  }

  protected override conclude({ failure }: Attempt): void {
    if (failure) this.observer?.onError(failure.error)
    else this.observer?.onResult(this.submittable)
  }

  protected succeed(): void {
    this.submittable.handleReadyForQuery(this.wire)
  }

  protected fail(error: unknown): void {
    if (this.hasHeardError) return
    this.hasHeardError = true
    this.submittable.handleError(error, this.wire)
  }
}
