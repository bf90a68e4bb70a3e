import type { Schema } from '../catalog/schema.js'
import type { Name } from '../statement/facts.js'
import { type Changes, type Executed, type Footprint, statementsOf } from './footprint.js'
import { keyOf, keysOf } from './keys.js'
import { isLack, type Lack, type Plans } from './plans.js'
import type { TableUse } from './table-use.js'
import type { Rows } from './table-writes.js'
import type { Change } from './write-index.js'

const NO_FLOORS: Rows['floors'] = new Map()

/** Works out the rows that a write's statements may have changed. */
export function changesOf(footprint: Footprint, plans: Plans, schema: Schema): Changes | Lack {
  let { unknown, mayRunDdl } = footprint
  const changes: Change[] = []
  let missing: Name[] | null = null
  for (const executed of statementsOf(footprint)) {
    if (unknown !== null && mayRunDdl) break
    const plan = plans.ofWrite(executed.statement.text)
    if (plan === 'parser') return plan
    if (isLack(plan)) {
      missing ??= []
      missing.push(...plan)
      continue
    }
    const isShort = plan.expectedCount !== null && plan.expectedCount !== executed.rowCount
    unknown ??= plan.unknown ?? (isShort ? 'an insert that met a conflict' : null)
    mayRunDdl ||= plan.mayRunDdl
    if (unknown !== null) continue
    for (const use of plan.uses) {
      const rows = rowsOf(use, executed, schema)
      for (const table of use.roots) changes.push({ table, ...rows })
    }
  }
  return missing ?? { unknown, mayRunDdl, changes: unknown === null ? changes : [] }
}

function rowsOf(use: TableUse, { statement, returned, startedAt }: Executed, schema: Schema): Rows {
  const keys = keysOf(use.sources, statement)
  for (const [number, values] of returned ?? []) {
    const column = use.returnable.get(number)
    // `returning old.id` is NULL for a new row.
    const found = column ? values.map((value) => (value === null ? undefined : keyOf(value, column.type))) : []
    if (column && !keys.has(column.id) && !found.includes(undefined)) keys.set(column.id, new Set(found as string[]))
  }
  let floors = NO_FLOORS
  for (const { id, table, column } of use.defaulted) {
    const floor = keys.has(id) ? undefined : schema.serialFloor(table, column, startedAt)
    if (floor !== undefined) floors = new Map(floors).set(id, floor)
  }
  return { keys, floors, changed: use.changed }
}
