import { clusterViewOf } from '../../client/cluster-view.js'
import { type Host, hostOf, hosts } from '../../client/host.js'
import { sharedMembers } from '../../client/members.js'
import type { Resolver } from '../../client/resolver.js'
import { markSelf, selfOf } from './self.js'

/** A host whose resolver is made on first use, since pg too reads its options and the environment no sooner. */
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

/** Gives a pool or a client its `ScopeMembers`, and makes it known to the HTTP middleware. */
export function addScopeMembers(owner: object, host: Host): void {
  const { transaction, ...methods } = sharedMembers(host, 'auto')
  for (const [name, value] of Object.entries(methods))
    Object.defineProperty(owner, name, { value, writable: true, configurable: true })
  Object.defineProperty(owner, 'cluster', { get: cluster, configurable: true })
  markSelf(owner)
  hosts.set(owner, host)
}

/** One getter for all, so that V8 gives all clients one layout. */
function cluster(this: object): unknown {
  return clusterViewOf((hosts.get(selfOf(this)) as Host).resolverFor(undefined))
}
