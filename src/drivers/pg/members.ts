import { clusterViewOf } from '../../client/cluster-view.js'
import { type Host, hostOf } from '../../client/host.js'
import { sharedMembers } from '../../client/members.js'
import type { Resolver } from '../../client/resolver.js'
import type { Target } from '../../execution/dispatch/target.js'

/** The members that both a pool and a client have beyond pg's. */
export const SCOPE_MEMBERS = ['cluster', 'route', 'with', 'session', 'token']

/** A host whose resolver is made on first use. */
export function lazyHost(resolverOf: () => Resolver): Host {
  const host = (): Host => hostOf(resolverOf())
  return {
    get resolvers() {
      return host().resolvers
    },
    resolverFor: resolverOf,
    splitToken: (after) => host().splitToken(after),
    joinTokens: (tokens) => host().joinTokens(tokens),
  }
}

export function scopeMembers(host: Host, target: Target): object {
  return Object.defineProperty(sharedMembers(host, target), 'cluster', {
    get: () => clusterViewOf(host.resolverFor(undefined)),
  })
}

/**
 * Puts members on a class. They are accessors of the prototype, so that a subclass's member of the same name wins, and
 * so that the functions still work when they are taken off their object.
 */
export function defineMembers(prototype: object, names: string[], membersOf: (owner: object) => object): void {
  for (const name of names)
    Object.defineProperty(prototype, name, {
      get(this: object) {
        return Object.hasOwn(this, 'constructor') ? undefined : Reflect.get(membersOf(this), name)
      },
      set(this: object, value: unknown) {
        Object.defineProperty(this, name, { value, writable: true, enumerable: true, configurable: true })
      },
      configurable: true,
    })
}

/** Adds methods as a class body would. There they would have to repeat the overloads that pg declares. */
export function defineMethods(prototype: object, methods: object): void {
  for (const [name, value] of Object.entries(methods))
    Object.defineProperty(prototype, name, { value, writable: true, configurable: true })
}
