import type { RelationDefinition } from '../../routing/catalog/definitions.js'
import type { Overrides } from '../../routing/overrides.js'
import type { Name } from '../../sql/facts.js'
import type { Shape } from '../../sql/shape.js'
import { constraintsOf, type KeyColumn, returnedColumnsOf, withTrustedParameters } from './columns.js'
import { Reach, type SchemaView } from './reach.js'
import { idOf, type KeySource, NO_KEYS, type TableUse } from './table-use.js'
import { changedColumnsOf, insertedValues, keyColumnsOf, laterKeys } from './written-columns.js'

/** The most columns of one table that give keys in one statement. */
const MAX_KEY_COLUMNS = 32

/** A statement's footprint, all but its values. */
export interface Plan {
  /** Why it counts as everything. */
  readonly unknown: string | null
  readonly mayRunDdl: boolean
  readonly session: {
    /** Whether code that the statement runs may change the session's settings. */
    readonly mayChange: boolean
    /** Whether the statement may read a custom setting. */
    readonly isRead: boolean
    /** Whether the answer may depend on the surrounding transaction, as `now()` does. True where that is not known. */
    readonly dependsOnTransaction: boolean
  }
  readonly uses: readonly TableUse[]
  readonly expectedCount: number | null
}

export function unknownPlan(unknown: string, mayChange: boolean, mayRunDdl = false): Plan {
  return {
    unknown,
    mayRunDdl,
    session: { mayChange, isRead: true, dependsOnTransaction: true },
    uses: [],
    expectedCount: null,
  }
}

/** What a statement reads, or what it writes. Where the schema lacks definitions, their names. */
export function planOf(
  shape: Shape,
  mentionsTransaction: boolean,
  access: 'read' | 'write',
  schema: SchemaView,
  overrides: Overrides,
): Plan | Name[] {
  const reach = new Reach(schema, overrides)
  reach.session.dependsOnTransaction = mentionsTransaction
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
  const returned = returnedColumnsOf(shape, tables)
  // A name after a dot that is no column is a function of the whole row.
  const isColumn = (field: string): boolean => field === '*' || tables.some((table) => table?.columns.has(field))
  const isPlain = shape.fields.every((field) => isColumn(field) || !shape.output?.deciding.includes(field))
  const named =
    access === 'read'
      ? tables.map((table, relation) => {
          const own = returned.filter((column) => column.relation === relation)
          return { ...useOf(relation, () => true), ...(isPlain ? shownByResult(shape, table, own) : {}) }
        })
      : shape.writes.map((write, index) => {
          const [table = null, hidden = null] = [tables[write.relation], assigned[index]]
          const isKey = keyColumnsOf(write, hidden)
          const changed = changedColumnsOf(write, table, hidden)
          return { ...useOf(write.relation, isKey), ...laterKeys(shape, write, table, isKey), changed }
        })
  const roots = [...(access === 'read' ? reach.read : reach.written)]
  const uses = roots.length > 0 ? [...named, { ...NO_KEYS, roots }] : named
  return { unknown: null, mayRunDdl: false, session: reach.session, uses, expectedCount: shape.expectedCount }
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

/** A policy decides by columns that the statement does not show. */
function shownByResult(
  { output }: Shape,
  table: RelationDefinition | null,
  returned: readonly KeyColumn[],
): Partial<TableUse> {
  if (output === null || table === null || table.hasPolicies) return {}
  const returnable = new Map(
    returned.flatMap(({ name, type }) => {
      const number = table.columns.get(name)?.number
      return number && type !== 'text' ? [[number, { id: idOf(name, type), column: name, type }] as const] : []
    }),
  )
  return returnable.size > 0 ? { returnable, deciding: new Set(output.deciding) } : {}
}
