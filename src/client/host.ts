import { processWide } from '../base/process-wide.js'
import type { Frame } from '../execution/scope/scope.js'
import type { Resolver } from './resolver.js'

/** What stands behind a client: one cluster, or several shards. */
export interface Host {
  readonly resolvers: readonly Resolver[]
  /** The resolver for code in the first of these frames that settles it. Throws where none does. */
  resolverFor(frame: Frame | undefined, otherwise?: Frame): Resolver
  /** For each resolver, its part of a token. */
  splitToken(after: unknown): unknown[]
  joinTokens(tokens: string[]): string
}

/** The host of each client, for the entry points that build on clients. */
export const hosts = processWide('hosts', () => new WeakMap<object, Host>())

/** The resolvers that are shards of one database, and so must not be touched from one another's transactions. */
export const guards = processWide('guards', () => new WeakMap<Resolver, ((frame: Frame | undefined) => void)[]>())

export function checkGuards(resolver: Resolver, frame: Frame | undefined): void {
  const own = frame && guards.get(resolver)
  if (own) for (const guard of own) guard(frame)
}

/** The host of a client with one cluster. */
export function hostOf(resolver: Resolver): Host {
  return {
    resolvers: [resolver],
    resolverFor: () => resolver,
    splitToken: (after) => [after],
    joinTokens: (tokens) => tokens.join(''),
  }
}
