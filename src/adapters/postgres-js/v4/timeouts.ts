import type { WaitLimit } from '../../../driver/port.js'
import { now } from '../../../time.js'
import type { Timeouts } from '../adapter.js'
import { cancellationError, genericError, withQuery } from '../errors.js'
import type { Query, Settings } from '../internals.js'

interface Timers {
  setTimeout(callback: () => void, milliseconds: number): NodeJS.Timeout
  clearTimeout(timer: NodeJS.Timeout): void
}

const left = (seconds: unknown, since: number): number => Math.max(0, Number(seconds) * 1000 - (now() - since))

const queueTimeout = ({ queue_timeout }: Settings): Error =>
  genericError('QUEUE_TIMEOUT', `Waited more than ${queue_timeout} seconds for a connection`)

export function leaseLimit(settings: Settings): WaitLimit | null {
  return settings.queue_timeout
    ? { milliseconds: Number(settings.queue_timeout) * 1000, error: () => queueTimeout(settings) }
    : null
}

export function startTimeouts(query: Query, settings: Settings): Timeouts | null {
  return settings.query_timeout || settings.queue_timeout ? new QueryTimeouts(query) : null
}

/** The driver would start both clocks when a pool gets an attempt. They run from the moment the query was started. */
class QueryTimeouts implements Timeouts {
  private readonly startedAt = now()
  private queuedAt = this.startedAt

  constructor(private readonly query: Query) {}

  waitLimit(settings: Settings): WaitLimit | null {
    const inQueue = settings.queue_timeout ? left(settings.queue_timeout, this.queuedAt) : Number.POSITIVE_INFINITY
    const inAll = this.leftInAll(settings)
    if (inAll <= inQueue && Number.isFinite(inAll)) {
      const message = `The query did not finish within query_timeout (${settings.query_timeout} seconds)`
      const error = (): Error => Object.assign(genericError('QUERY_TIMEOUT', message), { cause: cancellationError() })
      return { milliseconds: inAll, error: () => withQuery(error(), this.query) }
    }
    return Number.isFinite(inQueue)
      ? { milliseconds: inQueue, error: () => withQuery(queueTimeout(settings), this.query) }
      : null
  }

  limit(attempt: Query, settings: Settings, onExpired: () => void): void {
    const milliseconds = this.leftInAll(settings)
    if (!Number.isFinite(milliseconds)) return
    // The driver starts no timer for a query that has one, and clears it with the outcome.
    attempt.timer = (settings.timers as Timers).setTimeout.call(
      undefined,
      () => {
        attempt.timer = null
        onExpired()
      },
      milliseconds,
    )
  }

  limitQueue(settings: Settings, onExpired: (error: Error) => void): void {
    if (!settings.queue_timeout || now() - this.queuedAt < 1) return
    const expire = (): void => onExpired(withQuery(queueTimeout(settings), this.query))
    ;(settings.timers as Timers).setTimeout
      .call(undefined, expire, left(settings.queue_timeout, this.queuedAt))
      .unref?.()
  }

  stop(attempt: Query, settings: Settings, wasSent: boolean): void {
    if (attempt.timer) (settings.timers as Timers).clearTimeout.call(undefined, attempt.timer)
    if (wasSent) this.queuedAt = now()
  }

  private leftInAll({ query_timeout }: Settings): number {
    const { cursorFn, streaming } = this.query
    return query_timeout && !cursorFn && !streaming ? left(query_timeout, this.startedAt) : Number.POSITIVE_INFINITY
  }
}
