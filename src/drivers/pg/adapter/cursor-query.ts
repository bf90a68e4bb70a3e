import { EventEmitter } from 'node:events'
import { setImmediate } from '../../../base/time.js'
import type { Backend } from './backend.js'
import type { Submittable, Wire } from './internals.js'
import { ObjectQuery } from './object-query.js'
import type { Caller } from './query.js'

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
 * A pg-cursor or a pg-query-stream. Such an object can be submitted only once, so it writes to a recorder. Until it has
 * had rows, its messages are kept (a few, since it waits for an answer to each read) and written to each server that is tried.
 */
export class CursorQuery extends ObjectQuery {
  private readonly recorder = new EventEmitter() as Wire & Writer
  private readonly recorded: [keyof Writer, unknown][] = []
  /** The server's connection, until it has been sent the Sync that ends the cursor. */
  private open: (Wire & Writer) | null = null
  private isDescribed = false

  constructor(caller: Caller, context: unknown, object: Submittable, cursor: Submittable) {
    super(caller, context, object, false, cursor)
    for (const kind of MESSAGES) this.recorder[kind] = (message?: unknown) => this.record(kind, message)
    // At once, as on a free client of pg's, or a cursor that is closed straight away would still be opened later.
    object.submit(this.recorder)
  }

  protected override write(wire: Wire): void {
    this.open = wire.once('noData', this.onNoData) as Wire & Writer
    wire.stream.cork?.()
    for (const [kind, message] of this.recorded) this.forward(kind, message)
    wire.stream.uncork?.()
  }

  protected override describe(message: unknown): void {
    if (this.isDescribed) return
    this.isDescribed = true
    super.describe(message)
    this.recorder.emit('rowDescription', message)
  }

  protected override wireFor(): Wire {
    return this.recorder
  }

  protected override onServerError(_error: unknown, backend: Backend): void {
    this.mute(backend)
  }

  protected override mute(backend: Backend): void {
    super.mute(backend)
    this.forward('sync', undefined)
  }

  protected override succeed(): void {
    this.finish()
    this.object.handleReadyForQuery(this.recorder)
  }

  protected override fail(error: unknown): void {
    this.finish()
    this.object.handleError(error, this.recorder)
  }

  private record(kind: keyof Writer, message: unknown): void {
    if (!this.delivered) this.recorded.push([kind, message])
    this.forward(kind, message)
  }

  private forward(kind: keyof Writer, message: unknown): void {
    this.open?.[kind](message)
    if (kind !== 'sync') return
    this.open?.off('noData', this.onNoData)
    this.open = null
  }

  private readonly onNoData = (message: unknown): void => {
    if (!this.isDescribed) this.recorder.emit('noData', message)
    this.isDescribed = true
  }

  /** A cursor's `close` waits for the connection to be ready, whenever it is called. */
  private finish(): void {
    const announce = (): void => void setImmediate(() => this.recorder.emit('readyForQuery'))
    this.open = null
    this.recorder.on('newListener', announce)
    announce()
  }
}
