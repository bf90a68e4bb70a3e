import type { KeyType, ReturnedKeys } from '../../base/driver/parameters.js'
import { installationOf } from './installation.js'
import type { Query, Settings } from './internals.js'

/** The ids of each family's types, and of their arrays. */
const OIDS: Record<KeyType, readonly number[]> = {
  integer: [20, 21, 23, 1005, 1007, 1016],
  uuid: [2950, 2951],
  text: [25, 1042, 1043, 1009, 1014, 1015],
}
const RETURNED_OIDS = [20, 21, 23, 2950]

/** The same types where the `types` option gives them by name. */
const NAMES = /^(pg_catalog\.)?_?(int[248]|uuid|text|varchar|bpchar)$/

interface Column {
  readonly name: string
  readonly type: number
  readonly table: number
  readonly number: number
}

type Transform = { readonly [Kind in 'value' | 'row']?: { readonly from?: unknown } }

export const isKeyType = (oid: number, type: KeyType): boolean => OIDS[type].includes(oid)

export const hasStockSerializers = (settings: Settings, type: KeyType): boolean =>
  OIDS[type].every((oid) => isStock(settings, 'serializers', oid)) && !redefinesByName(settings)

/** Version 4's tables make an entry up when they are asked for it, so only those that are there are compared. */
function isStock(settings: Settings, table: 'parsers' | 'serializers', oid: number): boolean {
  const { stock, postgres } = installationOf(settings)
  const own = Object.getOwnPropertyDescriptor(settings[table], oid)?.value
  if (own === undefined || own === stock[table][oid]) return true
  return oid === 20 && own === postgres.BigInt[table === 'parsers' ? 'parse' : 'serialize']
}

function redefinesByName({ types }: Settings): boolean {
  return Object.values(types).some((type) =>
    [type.to, (type as { from?: unknown }).from].flat().some((name) => typeof name === 'string' && NAMES.test(name)),
  )
}

export function returnedKeys(result: unknown, limit: number, query: Query, settings: Settings): ReturnedKeys | null {
  if (!Array.isArray(result) || result.length === 0 || result.length > limit) return null
  const { count, columns } = result as { count?: number; columns?: readonly Column[] }
  if (count !== result.length || !columns || !keepsValues(query, settings)) return null
  const keys = new Map<number, (string | null)[]>()
  const untold: number[] = []
  for (const [index, { name, type, table, number }] of columns.entries()) {
    if (!table || !RETURNED_OIDS.includes(type)) continue
    const isArray = Array.isArray(result[0])
    const isHidden = !isArray && columns.some((other, at) => other.name === name && at !== index)
    const values = result.map((row) => textOf(row[isArray ? index : name]))
    if (isHidden || values.includes(undefined) || !isStock(settings, 'parsers', type)) untold.push(number)
    else keys.set(number, [...(keys.get(number) ?? []), ...(values as (string | null)[])])
  }
  for (const number of untold) keys.delete(number)
  return keys
}

export const mayBeKeyType = (oid: number | undefined): boolean =>
  !oid || Object.values(OIDS).some((oids) => oids.includes(oid))

/** What the driver's own serializers and parsers make of a primitive, or made it from. */
export function textOf(value: unknown): string | null | undefined {
  if (value === null || typeof value === 'string') return value
  return typeof value === 'number' || typeof value === 'bigint' ? String(value) : undefined
}

/** The driver's own transforms of values only rename the keys in JSON. */
function keepsValues(query: Query, settings: Settings): boolean {
  const { value, row } = settings.transform as Transform
  const { postgres } = installationOf(settings)
  const renamers = [postgres.camel, postgres.pascal, postgres.kebab].map((each) => (each as Transform).value?.from)
  const hasOwnParsers = Boolean((query as { ownParsers?: unknown }).ownParsers) || redefinesByName(settings)
  return !hasOwnParsers && !row?.from && (!value?.from || renamers.includes(value.from))
}
