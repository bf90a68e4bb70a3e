import type { RelationDefinition } from '../../routing/catalog/definitions.js'
import type { Name } from '../../sql/facts.js'
import type { Operand, Shape, Write } from '../../sql/shape.js'
import type { Constraint } from './columns.js'
import { idOf, type TableUse } from './table-use.js'

/** Each update changes these too. */
const SYSTEM_COLUMNS = ['ctid', 'xmin', 'xmax', 'cmin', 'cmax']

/** A column gives keys only if every row has the same value in it before and after, or was just inserted. */
export function keyColumnsOf(write: Write, assigned: readonly string[] | null): (column: string) => boolean {
  const isUpsert = write.events.length > 1
  return (column) =>
    assigned !== null &&
    !assigned.includes(column) &&
    !write.sets.includes(column) &&
    (!isUpsert || write.conflictColumns.includes(column))
}

export function changedColumnsOf(
  { events, sets }: Write,
  table: RelationDefinition | null,
  assigned: readonly string[] | null,
): string[] | null {
  // An update of a parent may move a row from one partition to another.
  if (table === null || table.hasChildren || assigned === null || events.join() !== 'update') return null
  const generated = [...table.columns].flatMap(([column, { isGenerated }]) => (isGenerated ? [column] : []))
  return [...new Set([...sets, ...assigned, ...generated, ...SYSTEM_COLUMNS])].sort()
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
  shape: Shape,
  write: Write,
  table: RelationDefinition | null,
  isKey: (column: string) => boolean,
): Pick<TableUse, 'defaulted' | 'returnable'> {
  const cells = cellsOf(write, table)
  const keys = [...(table?.columns ?? [])].flatMap(([column, { type, number }]) =>
    type && isKey(column) ? [{ id: idOf(column, type), type, column, number }] : [],
  )
  const name = shape.relations[write.relation] as Name
  const isUpsert = write.events.length > 1
  return {
    defaulted: keys
      .filter(
        ({ type, column }) => !isUpsert && type === 'integer' && cells.get(column)?.every((cell) => cell === 'default'),
      )
      .map(({ id, column }) => ({ id, column, table: name })),
    returnable: new Map(
      write.isOutermost ? keys.flatMap((key) => (key.number === null ? [] : [[key.number, key]])) : [],
    ),
  }
}
