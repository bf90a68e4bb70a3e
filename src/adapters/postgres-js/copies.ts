import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
import type { Query } from './internals.js'

const UNSENT = { state: null, active: false, cancelled: null, executed: true }
const UNSENT_IN_3 = { ...UNSENT, statement: null, parameters: undefined, retried: undefined }
const UNSENT_IN_4 = { ...UNSENT, connection: undefined, wire: undefined, onwrite: undefined, timer: null, aborts: null }

const partErrors = new WeakMap<Query, unknown>()

/** An unsent query with the same text and modifiers, and a promise of its own that nobody awaits. */
export function copyOf(query: Query): Query {
  const { Query, major } = dialect()
  const copy = new Query(query.strings, [], query.handler)
  const { resolve, reject, fulfil, fail } = copy as Query & { fulfil: unknown }
  Object.assign(copy, query, { resolve, reject, options: { ...query.options } })
  Object.assign(copy, major === 3 ? UNSENT_IN_3 : { ...UNSENT_IN_4, fulfil, fail, settled: false })
  if (query.parts) copy.parts = query.parts.map(copyOfPart)
  Promise.prototype.then.call(copy, undefined, ignore)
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
