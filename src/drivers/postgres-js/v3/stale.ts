import { attributeTo } from '../errors.js'
import type { Query } from '../internals.js'

const staleErrors = new WeakSet<object>()

/** The driver notes the error here and sends the query again, unless it finds it cancelled. */
const RETRIED: PropertyDescriptor = {
  get: () => undefined,
  set(this: Query, cause: unknown) {
    if (!cause) return
    const error = attributeTo(this, cause) as object
    staleErrors.add(error)
    this.cancelled = true
    this.reject(error)
  },
}

export function forbidRepeat(query: Query): void {
  Object.defineProperty(query, 'retried', RETRIED)
}

export function isStale(_query: Query, error: unknown): boolean {
  return staleErrors.has(error as object)
}
