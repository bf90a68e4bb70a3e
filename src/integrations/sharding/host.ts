import { ResolverError } from '../../base/errors.js'
import { guards } from '../../client/host.js'
import type { Resolver } from '../../client/resolver.js'
import type { SqlHost } from '../../drivers/postgres-js/client/client.js'
import { driverOf } from '../../drivers/postgres-js/client/driver-of.js'
import { TemplateClient } from '../../drivers/postgres-js/template-client.js'
import { type Frame, type Scope, scopeIn, valueIn } from '../../execution/scope/scope.js'
import { levelOf } from '../../execution/transaction/ambient.js'
import type { Level } from '../../execution/transaction/level.js'
import { joinTokens, splitToken, tagOf } from './tokens.js'

/** Several clusters behind one client. `withKey` and `withShard` put the chosen shard's resolver in the async context. */
export class ShardedHost implements SqlHost {
  readonly template: TemplateClient
  readonly resolvers: readonly Resolver[]
  private readonly names: Map<object, string>
  private readonly tags: readonly string[]

  constructor(shards: ReadonlyMap<string, Resolver>) {
    const resolvers = [...shards.values()]
    const [first] = resolvers as [Resolver]
    const templates = resolvers.map((resolver) => driverOf(resolver).template)
    this.resolvers = resolvers
    this.names = new Map([...shards].map(([name, resolver]) => [resolver, name]))
    this.tags = [...shards.keys()].map(tagOf)
    this.template = new TemplateClient(driverOf(first).template.settings, {
      pools: () => resolvers.flatMap((resolver) => driverOf(resolver).poolSettings),
      parameters: () => templates.map(({ parameters }) => parameters).find((each) => 'server_version' in each) ?? {},
      followers: templates,
    })
    for (const resolver of resolvers)
      guards.set(resolver, [...(guards.get(resolver) ?? []), (frame) => this.guard(resolver, frame)])
  }

  resolverFor(frame: Frame | undefined, otherwise?: Frame): Resolver {
    const resolver = valueIn<Resolver>(frame, this) ?? valueIn<Resolver>(otherwise, this)
    if (resolver) return resolver
    throw new ResolverError(
      'NO_SHARD',
      'no shard has been chosen. Run this inside sql.withKey(key, fn) or sql.withShard(name, fn), or use sql.shard(name).',
    )
  }

  splitToken(after: unknown): unknown[] {
    return splitToken(this.tags, after)
  }

  joinTokens(tokens: string[]): string {
    return joinTokens(this.tags, tokens)
  }

  /** Whether the shard's own client was told to detach after the transaction at `level` began. */
  private isDetachedSince(level: Level, resolver: Resolver, frame: Frame | undefined): boolean {
    return (
      scopeIn(frame, resolver).transaction === 'detached' &&
      scopeIn(level.lease.frame, resolver).transaction !== 'detached'
    )
  }

  /** Throws where a shard is used inside another shard's transaction. */
  private guard(resolver: Resolver, frame: Frame | undefined): void {
    if (levelOf(scopeIn(frame, resolver))) return
    const seen = new Set<object>()
    for (let at = frame; at; at = at.outer) {
      if (!this.names.has(at.owner) || seen.has(at.owner)) continue
      seen.add(at.owner)
      const scope = at.value as Scope
      const level = levelOf(scope)
      if (!level?.isOpen || this.isDetachedSince(level, resolver, frame)) continue
      const [open, touched] = [this.names.get(at.owner), this.names.get(resolver)]
      throw new ResolverError(
        'CROSS_SHARD_TRANSACTION',
        `shard ${touched} was used inside a transaction on shard ${open}. Do it after the transaction, or leave it with sql.with({ detach: true }, fn).`,
      )
    }
  }
}
