import type { BoundStatement, KeyType, SentValue } from '../driver/parameters.js'
import type { Operand } from '../statement/shape.js'
import type { KeySource } from './table-use.js'

/** A column that has more values than this in one statement gives no keys. */
export const MAX_VALUES = 1000
/** All longer texts count as one value, so that none is kept. */
const MAX_TEXT_LENGTH = 200

/** For some columns of a table, by id, the values of which every row in question has one. */
export type Keys = ReadonlyMap<string, ReadonlySet<string>>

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
/** It reaches the server as U+FFFD. */
const LONE_SURROGATE = /\p{Surrogate}/u
const ARRAY_ELEMENT = /(?:"([^"\\]*)"|([\w-]+))(?:,(?!\}$)|\}$)/y

/** One text for all the spellings that the server takes for equal. Undefined for a spelling that is not certain. */
export function keyOf(value: string, type: KeyType): string | undefined {
  if (type === 'integer') return INTEGER.test(value) ? value : undefined
  if (type === 'uuid') return UUID.test(value) ? value.toLowerCase() : undefined
  // char(n) ignores spaces at the end, and varchar(n) drops those that do not fit.
  const text = value.trimEnd()
  if (text.length > MAX_TEXT_LENGTH) return ' '
  return LONE_SURROGATE.test(text) ? undefined : text
}

export function keysOf(sources: readonly KeySource[], statement: BoundStatement | null): Map<string, Set<string>> {
  const keys = new Map<string, Set<string>>()
  for (const { id, type, operands } of sources) {
    const values = new Set<string>()
    const isKnown = operands.every((operand) => addValues(operand, type, statement, values))
    if (isKnown && values.size < (keys.get(id)?.size ?? Number.POSITIVE_INFINITY)) keys.set(id, values)
  }
  return keys
}

function addValues(operand: Operand, type: KeyType, statement: BoundStatement | null, values: Set<string>): boolean {
  for (const cast of operand.casts) if (CASTS.get(cast) !== type) return false
  const sent = operand.parameter === null ? operand.literal : statement?.valueAt(operand.parameter, type)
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
function elementsOf(sent: SentValue | undefined): readonly (string | null)[] | null {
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
