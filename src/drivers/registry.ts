import { processWide } from '../base/process-wide.js'
import type { Resolver } from '../client/resolver.js'

/** Every resolver of the process that has not ended, for programs that have no handle on their clients. */
export const registry = processWide('registry', () => ({
  // Weak, so that a client which was made and dropped without `end()` can still be collected.
  open: new Set<WeakRef<Resolver>>(),
  listeners: new Set<(resolver: Resolver) => void>(),
}))

let collected: FinalizationRegistry<WeakRef<Resolver>> | undefined

/** Each driver's entry point calls this with every resolver that it makes. */
export function register(resolver: Resolver): void {
  // workerd has no WeakRef under older compatibility dates.
  if (typeof WeakRef === 'undefined') return
  const reference = new WeakRef(resolver)
  collected ??= new FinalizationRegistry((gone) => registry.open.delete(gone))
  collected.register(resolver, reference)
  registry.open.add(reference)
  resolver.onDestroy.push(async () => registry.open.delete(reference))
  for (const listener of [...registry.listeners]) listener(resolver)
}

/** The key under which the preload keeps the driver's own exports on those that it has replaced. */
export const ORIGINAL = Symbol.for('postgres-resolver original')

/** A driver as it was before the preload, so that a program which imports us itself does not get two resolvers a client. */
export const originalOf = <Driver extends object>(driver: Driver): Driver =>
  (driver as { [ORIGINAL]?: Driver })[ORIGINAL] ?? driver
