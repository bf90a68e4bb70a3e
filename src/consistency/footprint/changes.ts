import type { ReturnedKeys } from '../../base/driver/parameters.js'
import type { Schema } from '../../routing/catalog/schema.js'
import type { Name } from '../../sql/facts.js'
import type { Changes, Executed, Footprint } from './footprint.js'
import { type Keys, keyOf, keysOf, valuesIn } from './keys.js'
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
  for (let link = footprint.statements; link; link = link.earlier) {
    const { executed } = link
    if (unknown !== null && mayRunDdl) break
    const plan = plans.ofWrite(executed.statement.text)
    if (plan === 'parser') return plan
    if (isLack(plan)) {
      missing ??= []
      missing.push(...plan)
      continue
    }
    const isShort =
      plan.expectedCount !== null && executed.rowCount !== 'unanswered' && plan.expectedCount !== executed.rowCount
    unknown ??= plan.unknown ?? (isShort ? 'an insert that met a conflict' : null)
    mayRunDdl ||= plan.mayRunDdl
    if (unknown !== null) continue
    for (const use of plan.uses) {
      const keys = writtenKeys(use, executed)
      const floors = floorsOf(use, keys, executed.startedAt, schema)
      for (const table of use.roots) changes.push({ table, keys, floors, changed: use.changed })
    }
  }
  return missing ?? { unknown, mayRunDdl, changes: unknown === null ? changes : [] }
}

function writtenKeys(use: TableUse, { statement, returned }: Executed): Keys {
  const sent = keysOf(use.sources, statement)
  return returned ? withReturned(sent, use, returned) : sent
}

function withReturned(sent: Keys, use: TableUse, returned: ReturnedKeys): Keys {
  let keys = sent
  for (const [number, values] of returned) {
    const column = use.returnable.get(number)
    if (!column || valuesIn(keys, column.id) !== undefined) continue
    // `returning old.id` is NULL for a new row.
    const found = values.map((value) => (value === null ? undefined : keyOf(value, column.type)))
    if (found.every((value) => value !== undefined))
      keys = keys.concat({ column: column.id, values: found.length === 1 ? (found[0] as string) : new Set(found) })
  }
  return keys
}

function floorsOf(use: TableUse, keys: Keys, startedAt: number, schema: Schema): Rows['floors'] {
  let floors = NO_FLOORS
  for (const { id, table, column } of use.defaulted) {
    const floor = valuesIn(keys, id) === undefined ? schema.serialFloor(table, column, startedAt) : undefined
    if (floor !== undefined) floors = new Map(floors).set(id, floor)
  }
  return floors
}
