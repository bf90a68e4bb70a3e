import { blankQuery, type Handle, type Handler, type Query, type Settings } from './internals.js'
import { SendQueue } from './send-queue.js'

/** Where queries are handed to the driver: a pool, or one held connection. */
export interface DriverTarget {
  readonly handle: Handle
  readonly settings: Settings
  readonly isHeld: boolean
  readonly hasNamedTypes: boolean
  /** Where the target is one connection. */
  readonly queue: SendQueue | null
  /** Takes a query in its turn. */
  readonly handler: Handler
  /** Takes a query ahead of the queue. */
  readonly direct: Handler
  readonly cancel: (query: Query) => Promise<void>
  /** Hears of each error that the driver gives for a query. */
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
