import type { BoundStatement, KeyType, SentValue } from '../../base/driver/parameters.js'
import { elementsOf, MAX_TEXT_LENGTH, MAX_VALUES } from './keys.js'

/**
 * A write's parameters are kept until its keys have been worked out, which in a transaction is after the commit. Only
 * copies of the short ones are kept, in one string, so that no large value of the caller's stays alive.
 */

/** The parameters past this many characters in all give no keys. */
const MAX_PACKED_LENGTH = 64 * 1024

const TYPES: readonly KeyType[] = ['integer', 'uuid', 'text']

/** A parameter's value whatever type is asked for, or its value for each type. Zero stands for a value that is not known. */
type Packed = SentValue | 0 | { readonly byType: readonly (SentValue | 0)[] }

export const NO_VALUES = '[]'

export function packValues(statement: BoundStatement): string {
  const packed: Packed[] = []
  const count = countParameters(statement.text)
  for (let position = 1, length = 0; position <= count && length < MAX_PACKED_LENGTH; position++) {
    const sent = TYPES.map((type) => statement.valueAt(position, type))
    const isUniform = sent.every((value) => isSame(value, sent[0]))
    const kept = (isUniform ? sent.slice(0, 1) : sent).map(keepIfShort)
    packed.push(isUniform ? (kept[0] as SentValue | 0) : { byType: kept })
    for (const value of kept) length += lengthOf(value)
  }
  return JSON.stringify(packed)
}

export function unpackValues(text: string, values: string): BoundStatement {
  const packed = JSON.parse(values) as Packed[]
  return {
    text,
    valueAt(position, type) {
      const each = packed[position - 1]
      const value =
        typeof each === 'object' && each !== null && 'byType' in each ? each.byType[TYPES.indexOf(type)] : each
      return value === 0 ? undefined : value
    },
  }
}

/** Every parameter is mentioned with a dollar sign, so this is no less than their number. */
function countParameters(text: string): number {
  let count = 0
  for (let at = text.indexOf('$'); at >= 0; at = text.indexOf('$', at + 1)) count++
  return count
}

function isSame(left: SentValue | undefined, right: SentValue | undefined): boolean {
  if (!Array.isArray(left) || !Array.isArray(right)) return left === right
  return left === right || (left.length === right.length && left.every((element, at) => element === right[at]))
}

function keepIfShort(value: SentValue | undefined): SentValue | 0 {
  if (value === undefined) return 0
  if (value === null || (typeof value === 'string' && value.length <= MAX_TEXT_LENGTH)) return value
  if (lengthOf(value) > MAX_PACKED_LENGTH) return 0
  const elements = elementsOf(value)
  return elements !== null && elements.length <= MAX_VALUES ? value : 0
}

function lengthOf(value: SentValue | 0): number {
  if (value === 0 || value === null) return 1
  return typeof value === 'string' ? value.length : value.reduce((sum, element) => sum + lengthOf(element), 0)
}
