import { CursorQuery, cursorIn } from './cursor-query.js'
import { type Callback, NativeQuery, type Submittable } from './internals.js'
import { OpaqueQuery } from './opaque-query.js'
import { PlainQuery } from './plain-query.js'
import type { Caller, PgQuery } from './query.js'

export interface Call {
  readonly query: PgQuery
  /** What `client.query` returns. */
  readonly returned: unknown
  /** Why it must not run. */
  readonly refusal: unknown
}

export function isSubmittable(config: unknown): config is Submittable {
  return typeof (config as Partial<Submittable> | null)?.submit === 'function'
}

/** Reads the arguments of `client.query` as pg does, and throws where it would. */
export function createQuery(
  caller: Caller,
  context: unknown,
  config: unknown,
  values: unknown,
  callback: unknown,
): Call {
  if (config === null || config === undefined) throw new TypeError('Client was passed a null or undefined query')
  const object = isSubmittable(config) ? config : new NativeQuery(config, values, callback)
  let returned: unknown
  if (object === config) {
    returned = object
    const given = typeof values === 'function' ? values : callback
    if (given) object.callback ||= given as Callback
  } else if (!object.callback) returned = promiseFor(object)
  else if (typeof object.callback !== 'function') throw new TypeError('callback is not a function')

  if (caller.binary) object.binary = true
  if (object._result) object._result._types ||= caller.types
  const query =
    object === config ? wrap(caller, context, object) : new PlainQuery(caller, context, object as NativeQuery, false)
  const timeout = (config as Submittable).query_timeout || caller.queryTimeout
  if (timeout) query.limitTo(timeout)
  return { query, returned, refusal: query instanceof PlainQuery ? query.prepare() : null }
}

function wrap(caller: Caller, context: unknown, object: Submittable): PgQuery {
  if (object instanceof NativeQuery) return new PlainQuery(caller, context, object, true)
  const cursor = cursorIn(object)
  return cursor ? new CursorQuery(caller, context, object, cursor) : new OpaqueQuery(caller, context, object)
}

function promiseFor(object: Submittable): Promise<unknown> {
  return new Promise((resolve, reject) => {
    // V8 puts a function that is assigned straight to a property in old space, where it would keep the result alive.
    const settle: Callback = (error, result) => (error ? reject(error) : resolve(result))
    object.callback = settle
  }).catch(rethrowFromCaller)
}

/** As in pg, the stack leads to the code that awaited the query, rather than to the socket. */
export function rethrowFromCaller(error: unknown): never {
  if (error instanceof Error && Object.isExtensible(error)) Error.captureStackTrace(error)
  throw error
}
