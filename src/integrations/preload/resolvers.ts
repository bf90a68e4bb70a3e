import { invalidOption } from '../../base/options/schema.js'
import { clusterViewOf } from '../../client/cluster-view.js'
import { hostOf, hosts } from '../../client/host.js'
import { sharedMembers } from '../../client/members.js'
import type { Resolver } from '../../client/resolver.js'
import type { ClusterView, Route, SessionOptions } from '../../client/types.js'
import { registry } from '../../drivers/registry.js'
import type { ScopeOptions } from '../../execution/scope/options.js'

/** The resolver behind a pool or a client. The metrics and the HTTP middleware take one in place of the client. */
export interface ResolverHandle {
  /** The database that the pool was opened on. */
  readonly database: string | null
  readonly cluster: ClusterView
  /** Tells where a statement would go, and runs nothing. */
  route(text: string): Promise<Route>
  /** Runs `fn` in a scope, and returns what `fn` returns. Throws once the pool has ended. */
  with<T>(options: ScopeOptions, fn: () => T): T
  /** Runs `fn` in a scope whose reads wait only for its own writes, and for the token `after`. */
  session<T>(fn: () => T): T
  session<T>(options: SessionOptions, fn: () => T): T
  /** A short string that covers the session's writes so far, or outside a session, the pool's. */
  token(): Promise<string>
}

const handles = new WeakMap<Resolver, ResolverHandle>()

/**
 * The resolvers of this thread that have not ended, oldest first. Use it where a library or the preload makes the pool.
 *
 * @example
 * ```ts
 * for (const { database, cluster } of resolvers()) console.log(database, cluster.report())
 * ```
 */
export function resolvers(): ResolverHandle[] {
  return [...registry.open].flatMap((reference) => reference.deref() ?? []).map(handleOf)
}

/**
 * Calls `listener` with each resolver that is open, and with each that is made later. Returns a function that stops this.
 *
 * @example
 * ```ts
 * onResolver(({ cluster }) => cluster.on('failover', console.warn))
 * ```
 */
export function onResolver(listener: (resolver: ResolverHandle) => unknown): () => void {
  if (typeof listener !== 'function') throw invalidOption('onResolver takes a function.')
  const call = (resolver: Resolver): void => {
    // The listener runs inside the application's `new Pool()`, which its mistake must not break.
    const warn = (error: unknown): void =>
      process.emitWarning(`postgres-resolver: an onResolver listener failed: ${error}`)
    new Promise((resolve) => resolve(listener(handleOf(resolver)))).catch(warn)
  }
  const open = [...registry.open].flatMap((reference) => reference.deref() ?? [])
  registry.listeners.add(call)
  open.forEach(call)
  return () => void registry.listeners.delete(call)
}

function handleOf(resolver: Resolver): ResolverHandle {
  const known = handles.get(resolver)
  if (known) return known
  const host = hostOf(resolver)
  const members = sharedMembers(host, 'auto')
  const handle: ResolverHandle = {
    database: resolver.cluster.nodes[0]?.spec.endpoint.address.database ?? null,
    cluster: clusterViewOf(resolver),
    route: members.route,
    session: members.session,
    token: members.token,
    with(options, fn) {
      // The library may have opened another pool since, on which this scope's role would be ignored in silence.
      if (resolver.lifecycle.isEnding) throw invalidOption('this resolver has ended. Call resolvers() again.')
      return members.with(options, fn)
    },
  }
  handles.set(resolver, handle)
  hosts.set(handle, host)
  return handle
}
