import { child, columnNamesIn, findAll, list, operandsOf, parts, type TreeNode, text } from './libpg-nodes.js'
import type { Event, InsertedRows, Operand, Write } from './shape.js'

/** What an INSERT, UPDATE or DELETE does to its target. */
export function writeOf(statement: TreeNode, event: Event, relation: number, isOutermost: boolean): Write {
  const conflict = child(statement, 'onConflictClause')
  const isUpsert = conflict?.action === 'ONCONFLICT_UPDATE'
  const change = isUpsert ? conflict : statement
  const assignments = list(change, 'targetList').map(({ ResTarget }) => ResTarget)
  const conflictColumns = list(conflict?.infer, 'indexElems').flatMap(({ IndexElem }) => text(IndexElem, 'name') ?? [])
  return {
    relation,
    isOutermost,
    events: isUpsert ? ['insert', 'update'] : [event],
    sets: assignments.map((assignment) => text(assignment, 'name') ?? ''),
    plainValues: new Map(assignments.flatMap((assignment) => plainValueOf(assignment, isUpsert))),
    tests: [...columnNamesIn([change.whereClause, guardsIn(assignments)]), ...conflictColumns],
    inserted: event === 'insert' ? insertedBy(statement) : null,
    conflictColumns,
  }
}

function plainValueOf(assignment: unknown, isUpsert: boolean): [string, Operand | 'excluded'][] {
  const [column, value] = [text(assignment, 'name') ?? '', child(assignment, 'val')]
  // `set tags[1] = ...` changes only a part of the column.
  if (child(assignment, 'indirection')) return []
  const [qualifier, name, rest] = parts(child(value, 'ColumnRef'), 'fields')
  if (isUpsert && qualifier === 'excluded' && name === column && rest === undefined) return [[column, 'excluded']]
  const [operand] = operandsOf(value, false) ?? []
  return operand ? [[column, operand]] : []
}

/** The row count of an INSERT that passed over no row. Null where it cannot pass over any, and NaN where it is not known. */
export function expectedCountOf(statement: TreeNode): number | null {
  const conflict = child(statement, 'onConflictClause')
  if (!conflict || (conflict.action === 'ONCONFLICT_UPDATE' && !conflict.whereClause)) return null
  return insertedBy(statement)?.rows.length ?? Number.NaN
}

/** `set owner = coalesce(owner, $1)` claims a row as surely as a WHERE does. */
function guardsIn(node: unknown): unknown[] {
  return [
    findAll(node, 'CaseExpr').map((each) => [each.arg, findAll(each, 'CaseWhen').map(({ expr }) => expr)]),
    findAll(node, 'CoalesceExpr').map((each) => list(each, 'args').slice(0, -1)),
  ]
}

function insertedBy(statement: TreeNode): InsertedRows | null {
  if (!statement.selectStmt) return { columns: [], rows: [[]] }
  const values = list(child(statement.selectStmt, 'SelectStmt'), 'valuesLists')
  if (values.length === 0 || statement.override === 'OVERRIDING_USER_VALUE') return null
  const rows = values.map((row) => list(row.List, 'items'))
  // `(row).*` stands for several values, and so moves those after it.
  if (findAll(rows, 'A_Star').length > 0) return null
  return {
    columns: statement.cols ? list(statement, 'cols').map(({ ResTarget }) => text(ResTarget, 'name') ?? '') : null,
    rows: rows.map((row) =>
      row.map((item) => (item.SetToDefault ? 'default' : (operandsOf(item, false)?.[0] ?? null))),
    ),
  }
}
