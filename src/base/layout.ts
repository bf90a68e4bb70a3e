/**
 * A copy that V8 lays out like any other with the same keys. An object that was spread, or built key by key, gets a
 * layout of its own or becomes a hash table, which slows every function that reads it for each query.
 */
export function withCommonLayout<T extends object>(object: T): T {
  return Object.fromEntries(Reflect.ownKeys(object).map((key) => [key, object[key as keyof T]])) as T
}
