import { rethrowFromCaller } from './adapter/create-query.js'

/** A promise of the pool's own kind, for a call that takes a callback. */
export function promised(
  pool: object,
  start: (done: (error: unknown, value?: unknown) => void) => void,
): Promise<unknown> {
  const Kind = (pool as { Promise: PromiseConstructor }).Promise
  return new Kind((resolve, reject) => start((error, value) => (error ? reject(error) : resolve(value)))).catch(
    rethrowFromCaller,
  )
}
