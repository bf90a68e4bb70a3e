import { currentFrame, type Frame, runInFrame } from '../../execution/scope/scope.js'
import { createQuery } from './adapter/create-query.js'
import type { Caller, PgQuery } from './adapter/query.js'

/** As in pg, what a callback throws is an uncaught exception, and leaves the connection as it was. */
export function enter(frame: unknown, callback: () => void): void {
  try {
    if (frame === currentFrame()) callback()
    else runInFrame(frame as Frame | undefined, callback)
  } catch (error) {
    process.nextTick(() => {
      throw error
    })
  }
}

/** The body of a `query` method. */
export function call(
  caller: Caller,
  receiver: { submit(query: PgQuery): void },
  config: unknown,
  values: unknown,
  callback: unknown,
): unknown {
  const { query, returned, refusal } = createQuery(caller, currentFrame(), config, values, callback)
  if (refusal) query.reject(refusal)
  else receiver.submit(query)
  return returned
}
