import { ignore } from '../../base/errors.js'
import { installationOf } from './installation.js'
import { type Listener, type Query, type Settings, settleWith } from './internals.js'

const partErrors = new WeakMap<Query, unknown>()

/**
 * An unsent query with the same text and modifiers. A transaction watches the promise of each query that it is given,
 * so a copy for one `isWatched`.
 */
export function copyOf(query: Query, settings: Settings, isWatched = false): Query {
  const { strings, handler } = query
  const { Query, createUnawaited, adapter } = installationOf(settings)
  const copy = isWatched ? new Query(strings, [], handler) : createUnawaited(strings, handler, query)
  const { resolve, reject, fulfil, fail } = copy
  Object.assign(copy, query, adapter.unsentFields)
  settleWith(copy, resolve, reject)
  copy.fulfil = fulfil
  copy.fail = fail
  copy.executed = true
  copy.options = { ...query.options }
  if (query.parts) copy.parts = query.parts.map((part) => copyOfPart(part, settings))
  if (isWatched) Promise.prototype.then.call(copy, undefined, ignore)
  return copy
}

/** A copy that reports its outcome to `listener`. The trace is left for the caller's query to finish. */
export function attemptOf(query: Query, settings: Settings, listener: Listener, isWatched: boolean): Query {
  const copy = copyOf(query, settings, isWatched)
  const { resolve, reject } = copy
  settleWith(
    copy,
    (value) => {
      copy.trace = null
      resolve.call(copy, value)
      listener.onResolve(copy, value)
    },
    (error) => {
      copy.trace = null
      reject.call(copy, error)
      listener.onReject(copy, error)
    },
  )
  return copy
}

function copyOfPart(part: Query, settings: Settings): Query {
  const copy = copyOf(part, settings)
  copy.fail = (error) => partErrors.set(copy, error)
  return copy
}

/** The queries in a batch can be awaited one by one, so each gets its share of the outcome. */
export function resolveParts(batch: Query, results: unknown): void {
  for (const [index, part] of (batch.parts ?? []).entries()) part.resolve((results as unknown[])[index])
}

export function rejectParts(batch: Query, attempt: Query | null, error: unknown): void {
  for (const [index, part] of (batch.parts ?? []).entries()) {
    const copy = attempt?.parts?.[index]
    part.reject((copy && partErrors.get(copy)) ?? error)
    part.catch(ignore)
  }
}
