import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
import { adapter } from './installed.js'
import type { Listener, Query } from './internals.js'

const partErrors = new WeakMap<Query, unknown>()

/** An unsent query with the same text and modifiers, and a promise of its own that nobody awaits. */
export function copyOf(query: Query): Query {
  const copy = new (dialect().Query)(query.strings, [], query.handler)
  const { resolve, reject, fulfil, fail } = copy as Query & { fulfil: unknown }
  Object.assign(copy, query, adapter().unsentFields, {
    resolve,
    reject,
    fulfil,
    fail,
    executed: true,
    options: { ...query.options },
  })
  if (query.parts) copy.parts = query.parts.map(copyOfPart)
  Promise.prototype.then.call(copy, undefined, ignore)
  return copy
}

/** A copy that reports its outcome to `listener`. */
export function attemptOf(query: Query, listener: Listener): Query {
  const copy = copyOf(query)
  const { resolve, reject } = copy
  // A transaction watches the copy's own promise. The trace is left for the caller's query to finish.
  copy.resolve = (value) => {
    copy.trace = null
    resolve.call(copy, value)
    listener.onResolve(copy, value)
  }
  copy.reject = (error) => {
    copy.trace = null
    reject.call(copy, error)
    listener.onReject(copy, error)
  }
  return copy
}

function copyOfPart(part: Query): Query {
  const copy = copyOf(part)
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
