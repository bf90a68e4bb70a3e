import type { KeyType } from '../../base/driver/parameters.js'
import type { Name } from '../../sql/facts.js'
import type { Body } from '../../sql/function-body.js'
import type { Event } from '../../sql/shape.js'

/** A name without a schema stands for every object of that name, so each definition holds for all of them together. */

export interface Column {
  /** Null unless every table of this name has the column, of one type, and equal values are equal as text. */
  readonly type: KeyType | null
  /** The column's `attnum`, where that is the same in every table of this name. */
  readonly number: number | null
  readonly isGenerated: boolean
  /** Whether every table of this name has the column. */
  readonly isCertain: boolean
  /** The ids of the sequences that give its default, one for each table of this name. Empty unless every table has one. */
  readonly sequences: readonly number[]
}

export interface Trigger {
  readonly events: readonly Event[]
  readonly function: Name
  /** The column that a stock trigger such as `moddatetime` sets. */
  readonly keeps: string | null
}

/** A foreign key's action on the referring table. */
export interface Cascade {
  readonly on: 'update' | 'delete'
  readonly referenced: readonly string[]
  readonly table: Name
  readonly event: 'update' | 'delete'
  readonly referring: readonly string[]
}

export interface RelationDefinition {
  /** Why a read of the relation may use any table, such as that it is a foreign table. */
  readonly unreadable: string | null
  /** Why a write to the relation may change any table. */
  readonly unwritable: string | null
  /** The tables under which the relation's rows are tracked: the relation itself, or its topmost parents. */
  readonly roots: readonly string[]
  readonly isView: boolean
  readonly hasChildren: boolean
  readonly locksRows: boolean
  /** In the table's order. */
  readonly columns: ReadonlyMap<string, Column>
  /** For a view, the relations and functions in its query. */
  readonly viewReaches: readonly Name[]
  /** The relations and functions in the row-level policies, for any role and any command. */
  readonly policiesReach: readonly Name[]
  /** The functions in the table's defaults, generated columns, constraints and indexes. */
  readonly writesCall: readonly Name[]
  readonly triggers: readonly Trigger[]
  readonly cascades: readonly Cascade[]
}

/** A function, or the functions behind an operator. */
export interface FunctionDefinition extends Body {
  /** Whether the function takes an advisory lock or sends a notification. */
  readonly coordinates: boolean
  /** Whether every function of this name is stable and written in C, so that only the user can say what it reads. */
  readonly isStableC: boolean
}

/** What any statement may run without naming it. */
export interface Implicit {
  /** The user's functions behind casts, domains and overloads of the standard operators. */
  readonly calls: readonly Name[]
  /** The user's functions that can be written as a row's column. */
  readonly rowFunctions: readonly string[]
  /** Whether the user has defined `=` between types that keys are made of. */
  readonly redefinesEquality: boolean
}
