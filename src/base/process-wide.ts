/** Copies of other releases may keep other shapes, and so share nothing. */
export const VERSION = '0.3.0'

/**
 * One value for all the copies of this library in a process. Next.js evaluates it again for each layer and each hot
 * reload, while the application keeps its client on `globalThis`.
 */
export function processWide<T>(name: string, create: () => T): T {
  const values = globalThis as Record<symbol, T>
  const key = Symbol.for(`postgres-resolver@${VERSION} ${name}`)
  values[key] ??= create()
  return values[key]
}
