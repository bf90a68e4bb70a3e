import type { Name } from './name.js'

/** An item of a FROM list. */
export interface Source {
  /** The name that qualifies the item's columns. Null where that is not known. */
  readonly alias: string | null
  /** Whether the statement gave an alias, rather than using the table's own name. */
  readonly hasAlias?: boolean
  /** The item's index among the shape's relations. Null for a subquery, a function, a CTE, or a table with renamed columns. */
  readonly relation: number | null
}

/** The FROM items that an expression can see. */
export interface Namespace {
  readonly sources: readonly Source[]
  /** How USING and NATURAL merge columns: not at all, into the value of the leftmost, or otherwise. */
  readonly merges: 'none' | 'leftmost' | 'other'
  readonly outer: Namespace | null
}

export interface ColumnReference {
  readonly namespace: Namespace
  readonly schema: string | null
  readonly qualifier: string | null
  readonly name: string
}

/** A parameter or a constant. */
export interface Operand {
  readonly parameter: number | null
  /** The constant's text, or null for NULL. */
  readonly literal: string | null
  /** The types that the operand is cast to. A bare number counts as cast to `int8`. */
  readonly casts: readonly string[]
  readonly isArray: boolean
}

/** A condition that a column equals another, or one of some values. */
export interface Equality {
  readonly column: ColumnReference
  readonly other: ColumnReference | readonly Operand[]
  /** The relations whose rows count only where it holds. An outer join keeps some rows that fail it. */
  readonly restricts: readonly number[]
}

export type Event = 'insert' | 'update' | 'delete'

export interface InsertedRows {
  /** Null where the statement lists none. */
  readonly columns: readonly string[] | null
  /** Null for an expression. */
  readonly rows: readonly (readonly (Operand | 'default' | null)[])[]
}

export interface Write {
  readonly relation: number
  /** False in a CTE, whose RETURNING rows do not reach the caller. */
  readonly isOutermost: boolean
  /** An upsert has two. */
  readonly events: readonly Event[]
  readonly sets: readonly string[]
  /** The columns of `sets` that get a parameter, a constant or, in an upsert, the proposed row's value of the same column. */
  readonly plainValues: ReadonlyMap<string, Operand | 'excluded'>
  /** The columns that decide whether, or how, a row is changed. */
  readonly tests: readonly string[]
  readonly inserted: InsertedRows | null
  /** The columns that an upsert's existing row shares with the proposed one. */
  readonly conflictColumns: readonly string[]
}

/** What a statement's syntax says of the rows that it reads and writes. */
export interface Shape {
  /** A table that is mentioned twice is listed twice. */
  readonly relations: readonly Name[]
  readonly equalities: readonly Equality[]
  readonly writes: readonly Write[]
  /** Functions and operators. */
  readonly calls: readonly Name[]
  /** Names after a dot, since `users.rank` may be a call of `rank(users)`. */
  readonly fields: readonly string[]
  /** How often each parameter is mentioned. */
  readonly mentions: ReadonlyMap<number, number>
  /** The construct that shows its caller to be coordinating with another process, such as a row lock. */
  readonly coordination: string | null
  /** A construct whose changes the shape does not show, such as MERGE. */
  readonly unsupported: string | null
  /** Under ON CONFLICT, the row count which shows that no row was passed over. */
  readonly expectedCount: number | null
}

/** A shape that gives no keys. */
export function coarseShape(relations: readonly Name[], calls: readonly Name[], fields: readonly string[]): Shape {
  return {
    relations,
    calls,
    fields,
    equalities: [],
    writes: [],
    mentions: new Map(),
    coordination: null,
    unsupported: null,
    expectedCount: null,
  }
}
