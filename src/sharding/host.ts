import { TemplateClient } from '../adapters/postgres-js/template-client.js'
import { guards, type Host } from '../api/host.js'
import { ResolverError } from '../errors.js'
import type { Engine } from '../execution/engine.js'
import { type Frame, type Scope, scopeIn, valueIn } from '../scope/scope.js'
import { levelOf } from '../transaction/ambient.js'
import type { Level } from '../transaction/level.js'
import { joinTokens, splitToken, tagOf } from './tokens.js'

/** Several clusters behind one client. The frames that it owns hold the chosen shard's engine. */
export class ShardedHost implements Host {
  readonly template: TemplateClient
  readonly engines: readonly Engine[]
  private readonly names: Map<object, string>
  private readonly tags: readonly string[]

  constructor(shards: ReadonlyMap<string, Engine>) {
    const engines = [...shards.values()]
    const [first] = engines as [Engine]
    this.engines = engines
    this.names = new Map([...shards].map(([name, engine]) => [engine, name]))
    this.tags = [...shards.keys()].map(tagOf)
    this.template = new TemplateClient(first.template.settings, {
      pools: () => engines.flatMap((engine) => engine.poolSettings()),
      parameters: () =>
        engines.map(({ template }) => template.parameters).find((each) => 'server_version' in each) ?? {},
      followers: engines.map(({ template }) => template),
    })
    for (const engine of engines)
      guards.set(engine, [...(guards.get(engine) ?? []), (frame) => this.guard(engine, frame)])
  }

  engineFor(frame: Frame | undefined, otherwise?: Frame): Engine {
    const engine = valueIn<Engine>(frame, this) ?? valueIn<Engine>(otherwise, this)
    if (engine) return engine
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

  /** Whether the shard's own client was told to detach after that transaction began. */
  private isDetachedSince(level: Level, engine: Engine, frame: Frame | undefined): boolean {
    return (
      scopeIn(frame, engine).transaction === 'detached' && scopeIn(level.lease.frame, engine).transaction !== 'detached'
    )
  }

  private guard(engine: Engine, frame: Frame | undefined): void {
    if (levelOf(scopeIn(frame, engine))) return
    const seen = new Set<object>()
    for (let at = frame; at; at = at.outer) {
      if (!this.names.has(at.owner) || seen.has(at.owner)) continue
      seen.add(at.owner)
      const scope = at.value as Scope
      const level = levelOf(scope)
      if (!level?.isOpen || this.isDetachedSince(level, engine, frame)) continue
      const [open, touched] = [this.names.get(at.owner), this.names.get(engine)]
      throw new ResolverError(
        'CROSS_SHARD_TRANSACTION',
        `shard ${touched} was used inside a transaction on shard ${open}. Do it after the transaction, or leave it with sql.with({ detach: true }, fn).`,
      )
    }
  }
}
