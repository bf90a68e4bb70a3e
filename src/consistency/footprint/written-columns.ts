import type { RelationDefinition } from '../../routing/catalog/definitions.js'
import type { Operand, Write } from '../../sql/shape.js'
import type { Constraint, Tables } from './columns.js'
import { idOf, type TableUse } from './table-use.js'

/** A guarded soft delete has the very form of a claim, so only the column's name tells the two apart. */
const SOFT_DELETE = /^(is_?)?(deleted|discarded|archived|removed|trashed)(_?(at|on|date|time))?$|^delete_?(date|time)$/i

/** A column gives keys only if every row has the same value in it before and after, or was just inserted. */
export function keyColumnsOf(write: Write, assigned: readonly string[] | null): (column: string) => boolean {
  const isUpsert = write.events.length > 1
  return (column) =>
    assigned !== null &&
    !assigned.includes(column) &&
    !write.sets.includes(column) &&
    (!isUpsert || write.conflictColumns.includes(column))
}

export function withoutSets(write: Write, isDropped: (column: string) => boolean): Write {
  return { ...write, sets: write.sets.filter((column) => !isDropped(column)) }
}

const restatesConflict = ({ conflictColumns, plainValues }: Write, column: string): boolean =>
  conflictColumns.includes(column) && plainValues.get(column) === 'excluded'

/** `on conflict (id) do update set id = excluded.id` changes nothing, where equal values of the type are identical. */
export function withoutIdleSets(write: Write, tables: Tables): Write {
  const columns = tables[write.relation]?.columns
  return withoutSets(write, (column) => restatesConflict(write, column) && Boolean(columns?.get(column)?.type))
}

/** Whether an update tests a column that it changes, as in `set state = 'mine' where state = 'new'`. Null stands for any column. */
export function isClaim(write: Write, assignedByTriggers: readonly string[] | null): boolean {
  const { events, sets, tests } = write
  const changed = [...sets.filter((column) => !restatesConflict(write, column)), ...(assignedByTriggers ?? tests)]
  return events.includes('update') && tests.some((column) => changed.includes(column) && !SOFT_DELETE.test(column))
}

/** The parameters and constants that an update gives to the key columns by which it finds its rows. */
export function assignedValues(write: Write, table: RelationDefinition | null): Constraint[] {
  const findsBy = write.events.length > 1 ? write.conflictColumns : write.tests
  return [...write.plainValues].flatMap(([name, value]) => {
    const type = table?.columns.get(name)?.type
    return type && value !== 'excluded' && findsBy.includes(name)
      ? [{ relation: write.relation, name, type, operands: [value] }]
      : []
  })
}

/** For each column of an insert whose place is known, what each row has there. */
function cellsOf({ inserted }: Write, table: RelationDefinition | null): Map<string, (Operand | 'default' | null)[]> {
  if (inserted === null || table === null) return new Map()
  const all = [...table.columns]
  if (inserted.columns === null && all.some(([, { number }]) => number === null)) return new Map()
  const listed = inserted.columns ?? all.map(([name]) => name)
  return new Map(
    all.map(([name]) => {
      const at = listed.indexOf(name)
      return [name, inserted.rows.map((row) => (at < 0 || at >= row.length ? 'default' : (row[at] ?? null)))]
    }),
  )
}

export function insertedValues(write: Write, table: RelationDefinition | null): Constraint[] {
  return [...cellsOf(write, table)].flatMap(([name, cells]) => {
    const type = table?.columns.get(name)?.type
    const isGiven = cells.every((cell) => cell !== null && cell !== 'default')
    return type && isGiven ? [{ relation: write.relation, name, type, operands: cells }] : []
  })
}

/** The keys that the text does not hold: those that a sequence gives, and those that come back under RETURNING. */
export function laterKeys(
  write: Write,
  table: RelationDefinition | null,
  isKey: (column: string) => boolean,
): Pick<TableUse, 'defaulted' | 'returnable'> {
  const cells = cellsOf(write, table)
  const keys = [...(table?.columns ?? [])].flatMap(([column, { type, number, sequences }]) =>
    type && isKey(column) ? [{ id: idOf(column, type), type, column, number, sequences }] : [],
  )
  const isUpsert = write.events.length > 1
  return {
    defaulted: keys
      .filter(
        ({ type, column, sequences }) =>
          !isUpsert &&
          type === 'integer' &&
          sequences.length > 0 &&
          cells.get(column)?.every((cell) => cell === 'default'),
      )
      .map(({ id, column, sequences }) => ({ id, column, sequences })),
    returnable: new Map(
      write.isOutermost ? keys.flatMap((key) => (key.number === null ? [] : [[key.number, key]])) : [],
    ),
  }
}
