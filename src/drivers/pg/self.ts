/**
 * Applications put a `Proxy` in front of a pool or a client, to make it lazily or to trace it, and pg's work through one.
 * Private members do not, so methods reach the object itself through this key.
 */
const SELF = Symbol('self')

export function markSelf(object: object): void {
  Object.defineProperty(object, SELF, { value: object, configurable: true })
}

export function selfOf<T extends object>(receiver: T): T {
  return (receiver as T & { [SELF]: T })[SELF]
}
