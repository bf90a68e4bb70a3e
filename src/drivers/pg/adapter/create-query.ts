import { CursorQuery, cursorIn } from './cursor-query.js'
import {
  applyClientSettings,
  type Callback,
  type PgModule,
  type Submittable,
  type ValueMapper,
  valueMapperOf,
} from './internals.js'
import { ObjectQuery } from './object-query.js'
import type { Source } from './parameters.js'
import { PlainQuery } from './plain-query.js'
import type { Caller, PgQuery } from './query.js'

/** The arguments of `client.query`. */
export type QueryArguments = readonly [config?: unknown, values?: unknown, callback?: unknown]

/** What pg reads from a configuration. Template libraries give these as getters, which a spread would miss. */
const CONFIG_FIELDS = ['text', 'values', 'name', 'types', 'rows', 'rowMode', 'binary', 'portal', 'queryMode']

const valueMappers = new WeakMap<PgModule, ValueMapper>()

export function isSubmittable(config: unknown): config is Submittable {
  return typeof (config as Partial<Submittable> | null)?.submit === 'function'
}

/** The body of a `query` method. It reads the arguments as pg does, and returns and throws what pg would. */
export function startQuery(
  caller: Caller,
  context: unknown,
  [config, second, third]: QueryArguments,
  submit: (query: PgQuery) => void,
): unknown {
  if (config === null || config === undefined) throw new TypeError('Client was passed a null or undefined query')
  const [values, given] = typeof second === 'function' ? [undefined, third || second] : [second, third]
  let query: PgQuery
  let returned: unknown

  if (isSubmittable(config)) {
    if (given) config.callback ||= given as Callback
    query = objectQueryFor(caller, context, config)
    returned = config
  } else {
    let callback = (given || (config as Submittable).callback) as Callback
    if (!callback)
      returned = new Promise((resolve, reject) => {
        callback = (error, result) => (error ? reject(error) : resolve(result))
      }).catch(rethrowFromCaller)
    else if (typeof callback !== 'function') throw new TypeError('callback is not a function')
    query = new PlainQuery(caller, context, sourceOf(config, values), typeof config === 'string', callback)
  }

  try {
    if (!query.isStream && !(query instanceof CursorQuery)) query.fix(valueMapperFor(caller.driver))
  } catch (error) {
    query.reject(error)
    return returned
  }
  query.limitWait()
  submit(query)
  return returned
}

function sourceOf(config: string | object, values: unknown): Source {
  if (typeof config === 'string') return { text: config, values: values || undefined }
  const source: Record<string, unknown> = { ...config, callback: undefined }
  for (const field of CONFIG_FIELDS) {
    const value = (config as Record<string, unknown>)[field]
    if (value !== undefined) source[field] = value
  }
  if (values) source.values = values
  return source
}

function objectQueryFor(caller: Caller, context: unknown, object: Submittable): PgQuery {
  const cursor = cursorIn(object)
  applyClientSettings(object, caller.types, caller.binary)
  if (cursor) return new CursorQuery(caller, context, object, cursor)
  return new ObjectQuery(caller, context, object, !(object instanceof caller.driver.Query))
}

function valueMapperFor(driver: PgModule): ValueMapper {
  if (!valueMappers.has(driver)) valueMappers.set(driver, valueMapperOf(driver))
  return valueMappers.get(driver) as ValueMapper
}

/** As in pg, the stack leads to the code that awaited the query, rather than to the socket. */
export function rethrowFromCaller(error: unknown): never {
  if (error instanceof Error && Object.isExtensible(error)) Error.captureStackTrace(error)
  throw error
}
