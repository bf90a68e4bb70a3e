import type { KeyType } from '../../base/driver/parameters.js'
import type { Operand } from '../../sql/shape.js'

/** Where one column's keys come from. */
export interface KeySource {
  /** The column's name with its type, since tables of one name may differ. */
  readonly id: string
  /** Null for what tells two tables of one root apart. */
  readonly column: string | null
  readonly type: KeyType
  readonly operands: readonly Operand[]
}

/** One mention of a table in a statement, or the tables that it reaches besides. */
export interface TableUse {
  readonly roots: readonly string[]
  readonly sources: readonly KeySource[]
  /** The integer columns that an insert leaves to a sequence in every row. */
  readonly defaulted: readonly { readonly id: string; readonly column: string; readonly sequences: readonly number[] }[]
  /** By number, the columns whose values in the result are those of the rows in question. */
  readonly returnable: ReadonlyMap<number, Omit<KeySource, 'operands'>>
}

export const NO_KEYS: Omit<TableUse, 'roots'> = {
  sources: [],
  defaulted: [],
  returnable: new Map(),
}

export const idOf = (column: string, type: KeyType): string => `${type} ${column}`
