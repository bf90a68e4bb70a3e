import type { DriverClasses } from './installation.js'

/** Copies of a caller's arguments, so that what is sent is what was judged, whatever the caller does meanwhile. */

/** A longer list gives no keys, so it is not worth copying. */
const MAX_LIST_LENGTH = 1000

const pinned = new WeakSet<object>()

const isPrimitive = (value: unknown): boolean => typeof value !== 'object' || value === null

export const isPinnedList = (value: unknown): value is readonly unknown[] => Array.isArray(value) && pinned.has(value)

/** A copy of a plain array of primitives. Any other is returned as it is. */
export function copyOfList(list: unknown[]): unknown[] {
  const isPlain = Object.getPrototypeOf(list) === Array.prototype && list.length <= MAX_LIST_LENGTH
  if (pinned.has(list) || !isPlain || !list.every(isPrimitive)) return list
  const copy = [...list]
  pinned.add(copy)
  return copy
}

/** Goes as deep as version 3 does to build the text: into fragments, and into a helper's rows. */
export function copyOfArgument(arg: unknown, classes: DriverClasses): unknown {
  const { Query, Builder } = classes
  const copyAll = (args: readonly unknown[]): unknown[] => args.map((each) => copyOfArgument(each, classes))
  const like = (changes: object): unknown => Object.assign(Object.create(Object.getPrototypeOf(arg)), arg, changes)
  if (arg instanceof Query) return like({ args: copyAll(arg.args) })
  if (arg instanceof Builder)
    return like({ first: copyOfRows((arg as unknown as { first: unknown }).first, 2, classes) })
  if (!Array.isArray(arg)) return arg
  return arg[0] instanceof Query ? copyAll(arg) : copyOfList(arg)
}

/** Throws for a row of the user's own class, whose getters may answer differently next time. */
function copyOfRows(rows: unknown, depth: number, classes: DriverClasses): unknown {
  const { Query, Identifier } = classes
  if (isPrimitive(rows) || depth === 0 || rows instanceof Query || rows instanceof Identifier)
    return copyOfArgument(rows, classes)
  if (Array.isArray(rows)) return Array.from(rows, (row) => copyOfRows(row, depth - 1, classes))
  if (depth === 1) return rows
  if (Object.getPrototypeOf(rows) !== Object.prototype) throw new TypeError('the row cannot be copied')
  return Object.fromEntries(Object.entries(rows as object).map(([key, value]) => [key, copyOfArgument(value, classes)]))
}
