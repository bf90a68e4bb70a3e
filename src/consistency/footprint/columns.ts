import type { KeyType } from '../../base/driver/parameters.js'
import type { RelationDefinition } from '../../routing/catalog/definitions.js'
import type { ColumnReference, Namespace, Operand, Shape } from '../../sql/shape.js'

/** A column of one mention of a table. */
export interface KeyColumn {
  readonly relation: number
  readonly name: string
  readonly type: KeyType
}

/** The values of which a column must have one. */
export interface Constraint extends KeyColumn {
  readonly operands: readonly Operand[]
}

/** For each of a shape's relations, its definition where it is a table whose columns may give keys. */
export type Tables = readonly (RelationDefinition | null)[]

/** What the equalities require of each table's rows, carried across joins. */
export function constraintsOf(shape: Shape, tables: Tables): Constraint[] {
  const constraints: Constraint[] = []
  const links: { from: KeyColumn; to: KeyColumn }[] = []
  for (const { column: reference, other: operands, restricts } of shape.equalities) {
    const column = resolve(reference, shape, tables)
    if (column === null) continue
    const isRestricted = ({ relation }: KeyColumn): boolean => restricts.includes(relation)
    if (!('namespace' in operands)) {
      if (isRestricted(column)) constraints.push({ ...column, operands })
      continue
    }
    const other = resolve(operands, shape, tables)
    if (other?.type !== column.type) continue
    if (isRestricted(column)) links.push({ from: other, to: column })
    if (isRestricted(other)) links.push({ from: column, to: other })
  }
  // The loop also meets the constraints that it adds. A column takes only one in this way.
  for (const constraint of constraints)
    for (const { from, to } of links)
      if (isSame(from, constraint) && !constraints.some((known) => isSame(known, to)))
        constraints.push({ ...to, operands: constraint.operands })
  return constraints
}

const isSame = (left: KeyColumn, right: KeyColumn): boolean =>
  left.relation === right.relation && left.name === right.name

/** The column that the server takes a reference for, where that is certain and it gives keys. */
function resolve(reference: ColumnReference, shape: Shape, tables: Tables): KeyColumn | null {
  const { name } = reference
  for (let namespace: Namespace | null = reference.namespace; namespace; namespace = namespace.outer) {
    const relation =
      reference.qualifier === null ? findColumn(name, namespace, tables) : findAlias(reference, namespace, shape)
    if (relation === 'absent') continue
    const type = relation === null ? null : tables[relation]?.columns.get(name)?.type
    return relation !== null && type ? { relation, name, type } : null
  }
  return null
}

function findAlias(
  { schema, qualifier }: ColumnReference,
  { sources }: Namespace,
  shape: Shape,
): number | null | 'absent' {
  const matches = sources.filter(({ alias }) => alias === qualifier)
  const [match] = matches
  if (!match) return sources.some(({ alias }) => alias === null) ? null : 'absent'
  if (matches.length > 1 || match.relation === null) return null
  // With a schema, the server looks for the table itself, and passes over one that has an alias.
  const table = shape.relations[match.relation]
  return schema === null || (table?.schema === schema && table.name === qualifier && !match.hasAlias)
    ? match.relation
    : null
}

function findColumn(name: string, { sources, merges }: Namespace, tables: Tables): number | null | 'absent' {
  const known = sources.flatMap(({ relation }) => {
    const table = relation === null ? null : tables[relation]
    return table ? [{ relation, column: table.columns.get(name) }] : []
  })
  const isComplete = known.length === sources.length
  const holders = known.filter(({ column }) => column !== undefined)
  const [first] = holders
  if (!first) return isComplete ? 'absent' : null
  if (holders.some(({ column }) => !column?.isCertain || column.type !== first.column?.type)) return null
  // The server refuses a name that two sources have, unless a join has merged them.
  const isSole = holders.length === 1 && (isComplete || merges === 'none')
  return isSole || (isComplete && merges === 'leftmost') ? first.relation : null
}

/** A parameter that is also used elsewhere may take its type from there, and be rounded or cut before it is compared. */
export function withTrustedParameters(constraints: readonly Constraint[], mentions: Shape['mentions']): Constraint[] {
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
