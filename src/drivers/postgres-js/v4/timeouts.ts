import type { WaitLimit } from '../../../base/driver/port.js'
import { now } from '../../../base/time.js'
import type { Timeouts } from '../adapter.js'
import { cancellationError, genericError, withQuery } from '../errors.js'
import type { Query, Settings } from '../internals.js'

interface Timers {
  setTimeout(callback: () => void, milliseconds: number): NodeJS.Timeout
  clearTimeout(timer: NodeJS.Timeout): void
}

const NEVER = Number.POSITIVE_INFINITY

const left = (seconds: unknown, since: number): number =>
  seconds ? Math.max(0, Number(seconds) * 1000 - (now() - since)) : NEVER

const queueTimeout = ({ queue_timeout }: Settings): Error =>
  genericError('QUEUE_TIMEOUT', `Waited more than ${queue_timeout} seconds for a connection`)

function queryTimeout({ query_timeout }: Settings): Error {
  const message = `The query did not finish within query_timeout (${query_timeout} seconds)`
  return Object.assign(genericError('QUERY_TIMEOUT', message), { cause: cancellationError() })
}

/** The sooner of the two limits, each given as the milliseconds that are left of it. */
function limitOf(settings: Settings, inAll: number, inQueue: number): WaitLimit | null {
  if (inAll === NEVER && inQueue === NEVER) return null
  return {
    milliseconds: Math.min(inAll, inQueue),
    error: () => (inAll <= inQueue ? queryTimeout : queueTimeout)(settings),
  }
}

export function leaseLimit(settings: Settings): WaitLimit | null {
  return limitOf(settings, left(settings.query_timeout, now()), left(settings.queue_timeout, now()))
}

export function startTimeouts(query: Query, settings: Settings): Timeouts | null {
  return settings.query_timeout || settings.queue_timeout ? new QueryTimeouts(query) : null
}

/** The driver would start both clocks when a pool gets an attempt. Here both run from the moment the caller started the query. */
class QueryTimeouts implements Timeouts {
  private readonly startedAt = now()
  private queuedAt = this.startedAt

  constructor(private readonly query: Query) {}

  waitLimit(settings: Settings): WaitLimit | null {
    const limit = limitOf(settings, this.leftInAll(settings), left(settings.queue_timeout, this.queuedAt))
    return limit && { ...limit, error: () => withQuery(limit.error(), this.query) }
  }

  limit(attempt: Query, settings: Settings, onExpired: () => void): void {
    const milliseconds = this.leftInAll(settings)
    if (milliseconds === NEVER) return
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
    return cursorFn || streaming ? NEVER : left(query_timeout, this.startedAt)
  }
}
