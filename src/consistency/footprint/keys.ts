import type { BoundStatement, KeyType, SentValue } from '../../base/driver/parameters.js'
import type { Operand } from '../../sql/shape.js'
import type { KeySource } from './table-use.js'

/** A column that has more values than this in one statement gives no keys. */
export const MAX_VALUES = 1000
/** All longer texts count as one value, so that none is kept. */
export const MAX_TEXT_LENGTH = 200

/** A column nearly always has a single value, which is then kept without a Set to save memory. */
export type Values = string | ReadonlySet<string>

/** A column, by id, and the values of which every row in question has one. */
export interface Key {
  readonly column: string
  readonly values: Values
}

/** For some columns of a table, each listed once. */
export type Keys = readonly Key[]

export const countOf = (values: Values): number => (typeof values === 'string' ? 1 : values.size)

export const eachOf = (values: Values): Iterable<string> => (typeof values === 'string' ? [values] : values)

export const valuesIn = (keys: Keys, column: string): Values | undefined =>
  keys.find((key) => key.column === column)?.values

export function overlap(left: Values, right: Values): boolean {
  if (typeof right === 'string') return typeof left === 'string' ? left === right : left.has(right)
  if (typeof left === 'string') return right.has(left)
  if (left.size > right.size) return overlap(right, left)
  for (const value of left) if (right.has(value)) return true
  return false
}

const CASTS = new Map<string, KeyType>([
  ['int2', 'integer'],
  ['int4', 'integer'],
  ['int8', 'integer'],
  ['uuid', 'uuid'],
  ['text', 'text'],
  ['varchar', 'text'],
])

const INTEGER = /^(?:0|-?[1-9]\d*)$/
const UUID = /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/i
/** A lone surrogate reaches the server as U+FFFD. */
const LONE_SURROGATE = /\p{Surrogate}/u
const ARRAY_ELEMENT = /(?:"([^"\\]*)"|([\w-]+))(?:,(?!\}$)|\}$)/y

/** A canonical text, shared by all the spellings that the server takes for equal. Undefined for a spelling that is not certain. */
export function keyOf(value: string, type: KeyType): string | undefined {
  if (type === 'integer') return INTEGER.test(value) ? value : undefined
  if (type === 'uuid') return UUID.test(value) ? value.toLowerCase() : undefined
  // char(n) ignores spaces at the end, and varchar(n) drops those that do not fit.
  const text = value.trimEnd()
  if (text.length > MAX_TEXT_LENGTH) return ' '
  return LONE_SURROGATE.test(text) ? undefined : text
}

export function keysOf(sources: readonly KeySource[], statement: BoundStatement | null): Keys {
  // An array that grows by `push` has spare capacity, which would be kept for as long as the write is.
  const keys = new Array<Key>(sources.length)
  let count = 0
  for (const source of sources) {
    const values = valuesOf(source, statement)
    if (values === undefined) continue
    let at = 0
    while (at < count && (keys[at] as Key).column !== source.id) at++
    if (at === count) count++
    else if (countOf(values) >= countOf((keys[at] as Key).values)) continue
    keys[at] = { column: source.id, values }
  }
  return count === keys.length ? keys : keys.slice(0, count)
}

/** Whether two operands certainly have the same value. */
export function isSameValue(left: Operand, right: Operand, type: KeyType, statement: BoundStatement): boolean {
  const sent = left.isArray || right.isArray ? undefined : sentFor(left, type, statement)
  return typeof sent === 'string' && keyOf(sent, type) !== undefined && sent === sentFor(right, type, statement)
}

/** Undefined unless every value is certain. */
function valuesOf({ type, operands }: KeySource, statement: BoundStatement | null): Values | undefined {
  const only = operands.length === 1 ? operands[0] : undefined
  const sent = only?.isArray === false ? sentFor(only, type, statement) : undefined
  if (typeof sent === 'string') return keyOf(sent, type)
  const values = new Set<string>()
  for (const operand of operands) if (!addValues(operand, type, statement, values)) return undefined
  return values
}

function sentFor(operand: Operand, type: KeyType, statement: BoundStatement | null): SentValue | undefined {
  for (const cast of operand.casts) if (CASTS.get(cast) !== type) return undefined
  return operand.parameter === null ? operand.literal : statement?.valueAt(operand.parameter, type)
}

function addValues(operand: Operand, type: KeyType, statement: BoundStatement | null, values: Set<string>): boolean {
  const sent = sentFor(operand, type, statement)
  // NULL equals nothing.
  if (sent === null) return true
  if (!operand.isArray) return typeof sent === 'string' && addValue(sent, type, values)
  return elementsOf(sent)?.every((element) => element === null || addValue(element, type, values)) ?? false
}

function addValue(value: string, type: KeyType, values: Set<string>): boolean {
  const key = keyOf(value, type)
  return key !== undefined && values.add(key).size <= MAX_VALUES
}

/** Reads only the plainest array literals. */
export function elementsOf(sent: SentValue | undefined): readonly (string | null)[] | null {
  if (typeof sent !== 'string') return sent ?? null
  if (sent === '{}') return []
  if (!sent.startsWith('{') || !sent.endsWith('}')) return null
  const elements: (string | null)[] = []
  for (ARRAY_ELEMENT.lastIndex = 1; ARRAY_ELEMENT.lastIndex < sent.length; ) {
    const [, quoted, bare] = ARRAY_ELEMENT.exec(sent) ?? []
    const element = quoted ?? bare
    if (element === undefined || elements.length === MAX_VALUES) return null
    elements.push(bare?.toLowerCase() === 'null' ? null : element)
  }
  return elements
}
