import type { RelationDefinition } from '../catalog/definitions.js'
import type { KeyType } from '../driver/parameters.js'
import type { Overrides } from '../routing/overrides.js'
import type { Name } from '../statement/facts.js'
import type { Operand, Shape, Write } from '../statement/shape.js'
import { type Constraint, constraintsOf } from './columns.js'
import { Reach, type SchemaView } from './reach.js'

/** The most columns of one table that give keys in one statement. */
const MAX_KEY_COLUMNS = 32

/** Where one column's keys come from. */
export interface KeySource {
  /** The column's name with its type, since tables of one name may differ. */
  readonly id: string
  /** Null for what tells two tables of one root apart. */
  readonly column: string | null
  readonly type: KeyType
  readonly operands: readonly Operand[]
}

export interface TableUse {
  readonly roots: readonly string[]
  readonly sources: readonly KeySource[]
  /** The integer columns that an insert leaves to their default in every row. */
  readonly defaulted: readonly { readonly id: string; readonly table: Name; readonly column: string }[]
  /** By number, the columns whose values under RETURNING are keys. */
  readonly returnable: ReadonlyMap<number, Omit<KeySource, 'operands'>>
}

/** A statement's footprint, all but its values. */
export interface Plan {
  /** Why it counts as everything. */
  readonly unknown: string | null
  readonly mayRunDdl: boolean
  /** Whether code that it runs may change the session's settings, and whether it may read a custom one. */
  readonly session: { readonly mayChange: boolean; readonly isRead: boolean }
  readonly uses: readonly TableUse[]
  readonly expectedCount: number | null
}

const NO_KEYS = { sources: [], defaulted: [], returnable: new Map() }

export function unknownPlan(unknown: string, mayChange: boolean, mayRunDdl = false): Plan {
  return { unknown, mayRunDdl, session: { mayChange, isRead: true }, uses: [], expectedCount: null }
}

/** What a statement reads, or what it writes. Where the schema lacks definitions, their names. */
export function planOf(
  shape: Shape,
  access: 'read' | 'write',
  schema: SchemaView,
  overrides: Overrides,
): Plan | Name[] {
  const reach = new Reach(schema, overrides)
  // The outline tells what a `set_config` in the statement itself does.
  const calls = shape.calls.filter(
    ({ schema, name }) => name !== 'set_config' || (schema ?? 'pg_catalog') !== 'pg_catalog',
  )
  reach.callAll([...calls, ...(schema.implicit?.calls ?? [])], shape.fields)
  const definitions = shape.relations.map((name) => reach.readThrough(name))
  const assigned = shape.writes.map(({ relation, events, sets }) =>
    reach.writeThrough(shape.relations[relation] as Name, events, sets),
  )
  if (schema.implicit === undefined || reach.missing.length > 0) return reach.missing

  const isClaim = shape.writes.some(({ sets, tests, events }, index) => {
    const changed = events.includes('update') ? [...sets, ...(assigned[index] ?? tests)] : []
    return tests.some((column) => changed.includes(column))
  })
  const unknown = shape.coordination ?? reach.unknown ?? (isClaim ? 'a write that tests a column that it sets' : null)
  if (unknown !== null) return unknownPlan(unknown, reach.session.mayChange, reach.mayRunDdl)

  const givesKeys = !schema.implicit.redefinesEquality
  const tables = definitions.map((definition) => (givesKeys && !definition?.isView ? definition : null))
  const constraints = constraintsOf(shape, tables)
  const inserted = shape.writes.flatMap((write) => insertedValues(write, tables[write.relation] ?? null))
  const trusted = withTrustedParameters([...constraints, ...inserted], shape.mentions)

  const useOf = (relation: number, isKey: (column: string) => boolean): TableUse => {
    const [name, definition] = [shape.relations[relation] as Name, definitions[relation] as RelationDefinition]
    const own = trusted.filter((each) => each.relation === relation && isKey(each.name)).slice(0, MAX_KEY_COLUMNS)
    const sources = own.map(({ name, type, operands }) => ({ id: idOf(name, type), column: name, type, operands }))
    return { ...NO_KEYS, roots: definition.roots, sources: [...sources, ...identityOf(name, definition)] }
  }
  const named =
    access === 'read'
      ? shape.relations.map((_, relation) => useOf(relation, () => true))
      : shape.writes.map((write, index) => {
          const isKey = keyColumnsOf(write, assigned[index] ?? null)
          return { ...useOf(write.relation, isKey), ...laterKeys(shape, write, tables[write.relation] ?? null, isKey) }
        })
  const roots = [...(access === 'read' ? reach.read : reach.written)]
  const uses = roots.length > 0 ? [...named, { ...NO_KEYS, roots }] : named
  return { unknown: null, mayRunDdl: false, session: reach.session, uses, expectedCount: shape.expectedCount }
}

const idOf = (column: string, type: KeyType): string => `${type} ${column}`

/** A column gives keys only if every row has the same value in it before and after, or was just inserted. */
function keyColumnsOf(write: Write, assigned: readonly string[] | null): (column: string) => boolean {
  const isUpsert = write.events.length > 1
  return (column) =>
    assigned !== null &&
    !assigned.includes(column) &&
    !write.sets.includes(column) &&
    (!isUpsert || write.conflictColumns.includes(column))
}

/** Tables go by the bare name of their root. What tells two of one root apart is then held against the other like a key. */
function identityOf({ schema, name }: Name, { hasChildren, isView, roots }: RelationDefinition): KeySource[] {
  if (hasChildren || isView) return []
  const source = (id: string, literal: string): KeySource => ({
    id,
    column: null,
    type: 'text',
    operands: [{ parameter: null, literal, casts: [], isArray: false }],
  })
  const isRoot = roots.length === 1 && roots[0] === name
  return [...(schema === null ? [] : [source('schema', schema)]), ...(isRoot ? [] : [source('table', name)])]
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

function insertedValues(write: Write, table: RelationDefinition | null): Constraint[] {
  return [...cellsOf(write, table)].flatMap(([name, cells]) => {
    const type = table?.columns.get(name)?.type
    const isGiven = cells.every((cell) => cell !== null && cell !== 'default')
    return type && isGiven ? [{ relation: write.relation, name, type, operands: cells }] : []
  })
}

/** The keys that the text does not hold: those that a sequence gives, and those that come back under RETURNING. */
function laterKeys(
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

/** A parameter that is also used elsewhere may take its type from there, and be rounded or cut before it is compared. */
function withTrustedParameters(constraints: readonly Constraint[], mentions: Shape['mentions']): Constraint[] {
  const typed = new Map<string, Set<Operand>>()
  for (const { operands, type } of constraints) {
    for (const operand of operands) {
      const key = `${type} ${operand.parameter}`
      typed.set(key, (typed.get(key) ?? new Set<Operand>()).add(operand))
    }
  }
  return constraints.filter(({ operands, type }) =>
    operands.every(
      ({ parameter }) => parameter === null || typed.get(`${type} ${parameter}`)?.size === mentions.get(parameter),
    ),
  )
}
