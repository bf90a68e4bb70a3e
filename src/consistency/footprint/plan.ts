import type { KeyType } from '../../base/driver/parameters.js'
import type { RelationDefinition } from '../../routing/catalog/definitions.js'
import type { Overrides } from '../../routing/overrides.js'
import type { Name } from '../../sql/name.js'
import type { Operand, Shape, Write } from '../../sql/shape.js'
import { type Constraint, constraintsOf, type Tables, withTrustedParameters } from './columns.js'
import { type Definitions, Reach } from './reach.js'
import { idOf, type KeySource, NO_KEYS, type TableUse } from './table-use.js'
import {
  assignedValues,
  insertedValues,
  isClaim,
  keyColumnsOf,
  laterKeys,
  withoutIdleSets,
  withoutSets,
} from './written-columns.js'

/** The most columns of one table that give keys in one statement. */
const MAX_KEY_COLUMNS = 32

/** A column that a write both tests for one value and sets to one. */
interface Restated {
  readonly relation: number
  readonly name: string
  readonly type: KeyType
  readonly before: Operand
  readonly after: Operand
}

/** A statement's footprint, all but its values. */
export interface Plan {
  /** Why the statement may use any table. */
  readonly unknown: string | null
  /** Why its caller may learn of another process's work. For a read this counts as `unknown`. */
  readonly coordination: string | null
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
  /** For a lock or a claim, the rows that it looks at. If it finds none, it counts as a write to these and not as coordination. */
  readonly polled: readonly TableUse[] | null
  /** Under ON CONFLICT, the row count which shows that no row was passed over. */
  readonly expectedCount: number | null
  /** The narrower plan that holds where each of these columns is set to the value that it has. */
  readonly ifRestated: { readonly columns: readonly Restated[]; readonly plan: Plan } | null
}

export interface PlanInputs {
  readonly access: 'read' | 'write'
  readonly mentionsTransaction: boolean
  readonly definitions: Definitions
  readonly overrides: Overrides
}

export function unknownPlan(unknown: string, mayChange: boolean, mayRunDdl = false): Plan {
  const session = { mayChange, isRead: true, dependsOnTransaction: true }
  return {
    unknown,
    coordination: null,
    mayRunDdl,
    session,
    uses: [],
    polled: null,
    expectedCount: null,
    ifRestated: null,
  }
}

/** What a statement reads, or what it writes. Where definitions are missing, their names. */
export function planOf(written: Shape, inputs: PlanInputs, mayRestate = true): Plan | Name[] {
  const { access, definitions } = inputs
  const { implicit } = definitions
  const reach = new Reach(definitions, inputs.overrides)
  reach.session.dependsOnTransaction = inputs.mentionsTransaction
  // The outline tells what a `set_config` in the statement itself does.
  const calls = written.calls.filter(
    ({ schema, name }) => name !== 'set_config' || (schema ?? 'pg_catalog') !== 'pg_catalog',
  )
  reach.callAll([...calls, ...(implicit?.calls ?? [])], written.fields)
  const relations = written.relations.map((name) => reach.readThrough(name))
  const tables = relations.map((relation) => (implicit?.redefinesEquality || relation?.isView ? null : relation))
  const shape = { ...written, writes: written.writes.map((write) => withoutIdleSets(write, tables)) }
  const assigned = shape.writes.map(({ relation, events, sets }) =>
    reach.writeThrough(shape.relations[relation] as Name, events, sets),
  )
  if (implicit === undefined || reach.missing.length > 0) return reach.missing

  const claims = shape.writes.some((write, index) => isClaim(write, assigned[index] ?? null))
  const coordination =
    shape.coordination ?? reach.coordination ?? (claims ? 'a write that tests a column that it sets' : null)
  const unknown = shape.unsupported ?? reach.unknown ?? (access === 'read' ? coordination : null)
  if (unknown !== null) return { ...unknownPlan(unknown, reach.session.mayChange, reach.mayRunDdl), coordination }

  const { constraints, restated } = valuesOf(shape, tables)
  const useOf = (relation: number, isKey: (column: string) => boolean): TableUse => {
    const [name, definition] = [shape.relations[relation] as Name, relations[relation] as RelationDefinition]
    const own = constraints.filter((each) => each.relation === relation && isKey(each.name)).slice(0, MAX_KEY_COLUMNS)
    const sources = own.map(({ name, type, operands }) => ({ id: idOf(name, type), column: name, type, operands }))
    return { ...NO_KEYS, roots: definition.roots, sources: [...sources, ...identityOf(name, definition)] }
  }
  const reads = (): TableUse[] => [
    ...tables.map((_, relation) => useOf(relation, () => true)),
    ...wholeTables(reach.read),
  ]
  const writes = shape.writes.map((write, index) => {
    const isKey = keyColumnsOf(write, assigned[index] ?? null)
    return { ...useOf(write.relation, isKey), ...laterKeys(write, tables[write.relation] ?? null, isKey) }
  })
  // An insert that adds no row has met another process's, and an advisory lock does not show in a row count.
  const mayBePoll = reach.coordination === null && !shape.writes.some(({ events }) => events.includes('insert'))
  const narrower = mayRestate && restated.length > 0 ? planOf(withRestated(shape, restated), inputs, false) : null
  return {
    unknown: null,
    coordination,
    mayRunDdl: false,
    session: reach.session,
    uses: access === 'read' ? reads() : [...writes, ...wholeTables(reach.written)],
    polled: coordination !== null && mayBePoll ? reads() : null,
    expectedCount: shape.expectedCount,
    ifRestated: narrower && !Array.isArray(narrower) ? { columns: restated, plan: narrower } : null,
  }
}

const wholeTables = (roots: ReadonlySet<string>): TableUse[] =>
  roots.size > 0 ? [{ ...NO_KEYS, roots: [...roots] }] : []

/** The values that the statement's rows have before it runs or when they are inserted, and the columns that it may restate. */
function valuesOf(shape: Shape, tables: Tables): { constraints: Constraint[]; restated: Restated[] } {
  const tableOf = ({ relation }: Write): RelationDefinition | null => tables[relation] ?? null
  const known = [
    ...constraintsOf(shape, tables),
    ...shape.writes.flatMap((write) => insertedValues(write, tableOf(write))),
  ]
  const assigned = shape.writes.flatMap((write) => assignedValues(write, tableOf(write)))
  const trusted = new Set(withTrustedParameters([...known, ...assigned], shape.mentions))
  const constraints = known.filter((each) => trusted.has(each))
  const restated = assigned.flatMap((each): Restated[] => {
    const { relation, name, type } = each
    const found = constraints.find(
      (other) => other.relation === relation && other.name === name && other.operands.length === 1,
    )
    const [before, after] = [found?.operands[0], each.operands[0]]
    return trusted.has(each) && before && after ? [{ relation, name, type, before, after }] : []
  })
  return { constraints, restated }
}

function withRestated(shape: Shape, restated: readonly Restated[]): Shape {
  const isRestated = ({ relation }: Write, column: string): boolean =>
    restated.some((each) => each.relation === relation && each.name === column)
  return { ...shape, writes: shape.writes.map((write) => withoutSets(write, (column) => isRestated(write, column))) }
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
