import type { KeyType } from '../../base/driver/parameters.js'
import type { Name } from '../../sql/facts.js'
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
  /** The integer columns that an insert leaves to their default in every row. */
  readonly defaulted: readonly { readonly id: string; readonly table: Name; readonly column: string }[]
  /** By number, the columns whose values in the result are those of the rows in question. */
  readonly returnable: ReadonlyMap<number, Omit<KeySource, 'operands'>>
  /** For an update that adds and removes no row, the columns that it may change. */
  readonly changed: readonly string[] | null
  /** For a read whose result shows which of the table's rows it holds, the columns that decide that. */
  readonly deciding: ReadonlySet<string> | null
}

export const NO_KEYS: Omit<TableUse, 'roots'> = {
  sources: [],
  defaulted: [],
  returnable: new Map(),
  changed: null,
  deciding: null,
}

export const idOf = (column: string, type: KeyType): string => `${type} ${column}`
