import type { Writable } from 'node:stream'
import type { Withdrawable } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { copyInProgressError } from './errors.js'
import { blankQuery, type Handle, type Handler, type Query, type Settings } from './internals.js'

/** Where queries are handed to the driver: a pool, or one held connection. */
export interface DriverTarget {
  readonly handle: Handle
  readonly settings: Settings
  readonly isHeld: boolean
  readonly hasNamedTypes: boolean
  /** Orders the queries of a target that is a single connection. */
  readonly queue: SendQueue | null
  /** Takes a query in its turn. */
  readonly handler: Handler
  /** Takes a query ahead of the queue. */
  readonly direct: Handler
  readonly cancel: (query: Query) => Promise<void>
  /** Called with each error that the driver gives for a query. */
  readonly onError?: (error: unknown) => void
}

/** Stands between a query and the driver's handler. */
export type Interceptor = (query: Query, handler: Handler) => void

export function targetOf(handle: Handle, settings: Settings, isHeld: boolean, intercept?: Interceptor): DriverTarget {
  const { handler: native, canceller } = blankQuery(handle)
  const like = (handler: Handler): Handler => Object.assign(handler, native)
  const direct = intercept ? like((query) => intercept(query, native)) : native
  const queue = isHeld || Number(settings.max) === 1 ? new SendQueue() : null
  return {
    handle,
    settings,
    isHeld,
    hasNamedTypes: Object.values(settings.types).some(({ to }) => typeof to === 'string'),
    queue,
    handler: queue
      ? like((query) => {
          if (queue.isFree) direct(query)
          else
            queue.run(
              () => direct(query),
              (error) => query.reject(error),
            )
        })
      : direct,
    direct,
    cancel: (canceller ?? native.cancel) as DriverTarget['cancel'],
  }
}

/**
 * Keeps the order of what is sent on one connection, while a query with a prelude has that connection to itself.
 * The queue holds only what the driver would have queued.
 */
class SendQueue {
  /** While the caller writes to a COPY, the driver refuses other queries: they could wait for ever. */
  copy: Writable | null = null
  private isBlocked = false
  private waiting: (() => void)[] = []
  private next = 0

  get isFree(): boolean {
    return !this.isBlocked && this.next === this.waiting.length
  }

  run(step: () => void, onRefused?: (error: Error) => void): void {
    if (this.isFree) step()
    else if (this.copy?.writable && onRefused) onRefused(copyInProgressError())
    else this.waiting.push(step)
  }

  /** For a `begin` or a `reserve`, which can be withdrawn before its turn as after it. */
  request<T>(start: () => Withdrawable<T>): Withdrawable<T> {
    if (this.isFree) return start()
    let started: Withdrawable<T> | undefined
    let isWithdrawn = false
    const result = new Promise<T>((resolve) =>
      this.run(() => {
        started = start()
        resolve(started)
        if (isWithdrawn) started.cancel?.().catch(ignore)
      }),
    )
    const cancel = async (): Promise<void> => {
      isWithdrawn = true
      await started?.cancel?.()
    }
    return Object.assign(result, { cancel })
  }

  block(): void {
    this.isBlocked = true
  }

  unblock(): void {
    this.isBlocked = false
    // Not at once: the driver is still handling the answer that freed the connection.
    if (!this.isFree) void Promise.resolve().then(() => this.drain())
  }

  private drain(): void {
    while (!this.isBlocked && this.next < this.waiting.length) this.waiting[this.next++]?.()
    if (this.next * 2 < this.waiting.length) return
    this.waiting = this.waiting.slice(this.next)
    this.next = 0
  }
}
