import { EventEmitter } from 'node:events'
import { ignore } from '../../../base/errors.js'
import { setImmediate } from '../../../base/time.js'
import type { DataRow, Submittable, Wire } from './internals.js'
import { type Caller, PgQuery } from './query.js'

const MESSAGES = ['parse', 'bind', 'describe', 'execute', 'flush', 'close', 'sync'] as const

type Writer = Record<(typeof MESSAGES)[number], (message: unknown) => void>

/** The pg-cursor in a query object, which is the object itself or, in a pg-query-stream, its member. */
export function cursorIn(submittable: Submittable): Submittable | null {
  const cursor = (submittable as { cursor?: unknown }).cursor ?? submittable
  const { read, close, state, text } = Object(cursor)
  const isCursor = typeof read === 'function' && typeof close === 'function' && typeof text === 'string'
  return isCursor && state === 'initialized' ? (cursor as Submittable) : null
}

/**
 * A pg-cursor or a pg-query-stream. It can be submitted only once, so it gets a stand-in for the connection. Until it has
 * had rows, what it writes is kept (a few messages, since it waits for an answer to each read), and written again wherever the query is tried next.
 */
export class CursorQuery extends PgQuery {
  readonly isOpaque = false
  private readonly standIn = new EventEmitter() as Wire & Writer
  private readonly written: [keyof Writer, unknown][] = []
  private wire: Wire | null = null
  private isDescribed = false
  private thrown: unknown = null

  constructor(
    caller: Caller,
    context: unknown,
    private readonly submittable: Submittable,
    cursor: Submittable,
  ) {
    super(caller, context, cursor)
    for (const kind of MESSAGES) this.standIn[kind] = (message?: unknown) => this.write(kind, message)
    // At once, as on a free client of pg's, or a cursor that is closed straight away would still be opened later.
    submittable.submit(this.standIn)
  }

  open(): Submittable {
    const { submittable, standIn } = this
    const delivering = (handle: () => void): void => {
      this.deliver()
      try {
        handle()
      } catch (error) {
        this.thrown = error
        this.reject(error)
      }
    }
    return {
      text: this.text(),
      submit: (wire) => this.attach(wire),
      handleRowDescription: (message) => this.describe('rowDescription', message),
      handleDataRow: (message: DataRow) => delivering(() => submittable.handleDataRow(message)),
      handlePortalSuspended: () => delivering(() => submittable.handlePortalSuspended(standIn)),
      handleEmptyQuery: () => delivering(() => submittable.handleEmptyQuery(standIn)),
      handleCommandComplete: (message) => delivering(() => submittable.handleCommandComplete(message, standIn)),
      handleCopyInResponse: () => void this.backend?.close(false),
      handleCopyData: ignore,
      handleError: ignore,
      handleReadyForQuery: ignore,
    }
  }

  override isCallersError(error: unknown): boolean {
    return error === this.thrown
  }

  override onMuted(): void {
    this.wire?.off('noData', this.onNoData)
    this.wire = null
  }

  protected succeed(): void {
    this.finish()
    this.submittable.handleReadyForQuery(this.standIn)
  }

  protected fail(error: unknown): void {
    this.finish()
    this.submittable.handleError(error, this.standIn)
  }

  private attach(wire: Wire): void {
    this.wire = wire
    wire.once('noData', this.onNoData)
    wire.stream.cork?.()
    for (const [kind, message] of this.written) (wire as Wire & Writer)[kind](message)
    wire.stream.uncork?.()
  }

  private write(kind: keyof Writer, message: unknown): void {
    if (!this.delivered) this.written.push([kind, message])
    ;(this.wire as Writer | null)?.[kind](message)
  }

  private readonly onNoData = (message: unknown): void => this.describe('noData', message)

  private describe(event: 'rowDescription' | 'noData', message: unknown): void {
    if (this.isDescribed) return
    this.isDescribed = true
    if (event === 'rowDescription') this.submittable.handleRowDescription(message)
    this.standIn.emit(event, message)
  }

  /** `close` waits for the connection to be ready, whenever it is called. */
  private finish(): void {
    const announce = (): void => void setImmediate(() => this.standIn.emit('readyForQuery'))
    this.onMuted()
    this.standIn.on('newListener', announce)
    announce()
  }
}
