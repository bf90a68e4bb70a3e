import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { DriverClasses } from '../installation.js'
import type { Query, Settings } from '../internals.js'

/** Takes over a pool's query for array types as it is being built, and returns the text to send. */
export type TypeQueryHook = (query: Query, text: string) => string

const hooks = new WeakMap<Settings, TypeQueryHook>()

const patched = new WeakSet<object>()

/**
 * The driver opens each connection with a query for array types, and nothing handles its rejection: a server that
 * dies at that moment ends the process. That query is out of a client's reach, so this changes its class, once.
 * The caller's own query still gets the error.
 */
export function interceptTypeQueries({ Query, Builder }: DriverClasses): void {
  if (patched.has(Query)) return
  patched.add(Query)
  const prototype = Query.prototype as { handle(this: Query): unknown }
  const { handle } = prototype
  prototype.handle = function (this: Query): unknown {
    if (this.canceller === undefined && !this.executed && this.strings[0]?.includes('b.typarray'))
      intercept(this, Builder)
    return handle.call(this)
  }
}

export function onTypeQuery(settings: Settings, hook: TypeQueryHook): void {
  hooks.set(settings, hook)
}

/** Nothing in the query says whose it is, but a helper among its arguments is given the pool's settings. */
function intercept(query: Query, Builder: DriverClasses['Builder']): void {
  const { reject, strings } = query
  const text = String(strings[0])
  const build = (_before: string, _values: unknown[], _types: unknown[], settings: Settings): string =>
    hooks.get(settings)?.(query, text) ?? text
  query.reject = (error) => (isConnectionLoss(error) ? query.resolve([]) : reject.call(query, error))
  Object.assign(query, {
    tagged: true,
    strings: ['', ''],
    args: [Object.assign(Object.create(Builder.prototype), { build })],
  })
  Object.defineProperty(query, 'origin', { value: '' })
}
