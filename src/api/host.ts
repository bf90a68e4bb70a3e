import type { TemplateClient } from '../adapters/postgres-js/template-client.js'
import type { Engine } from '../execution/engine.js'
import type { Frame } from '../scope/scope.js'

/** What stands behind a client: one cluster, or several shards. */
export interface Host {
  readonly template: TemplateClient
  readonly engines: readonly Engine[]
  /** The engine for code in the first of these frames that settles it. Throws where none does. */
  engineFor(frame: Frame | undefined, otherwise?: Frame): Engine
  /** For each engine, its part of a token. */
  splitToken(after: unknown): unknown[]
  joinTokens(tokens: string[]): string
}

/** The host of each client, for the entry points that build on clients. */
export const hosts = new WeakMap<object, Host>()

/** The engines that are shards of one database, and so must not be touched from one another's transactions. */
export const guards = new WeakMap<Engine, ((frame: Frame | undefined) => void)[]>()

export function checkGuards(engine: Engine, frame: Frame | undefined): void {
  for (const guard of guards.get(engine) ?? []) guard(frame)
}
