import type { BoundStatement, ReturnedKeys } from '../../base/driver/parameters.js'
import type { SequenceFloors } from '../../routing/catalog/sequence-floors.js'
import { isMissing, type MissingMetadata } from '../../routing/missing-metadata.js'
import type { Name } from '../../sql/name.js'
import { type Changes, type Footprint, type SentStatement, statementsOf } from './footprint.js'
import { isSameValue, type Keys, keyOf, keysOf, valuesIn } from './keys.js'
import type { Plan } from './plan.js'
import type { Plans } from './plans.js'
import { unpackValues } from './sent-values.js'
import type { TableUse } from './table-use.js'
import type { Rows } from './table-writes.js'
import type { Change } from './write-index.js'

const NO_FLOORS: Rows['floors'] = new Map()

/** Works out the rows that a write's statements may have changed. */
export function changesOf(footprint: Footprint, plans: Plans, sequences: SequenceFloors): Changes | MissingMetadata {
  let { unknown, coordination = null, mayRunDdl } = footprint
  const changes: Change[] = []
  let missing: Name[] | null = null
  for (const sent of statementsOf(footprint)) {
    if (unknown !== null && (mayRunDdl || footprint.isUncommitted)) break
    const general = plans.ofWrite(sent.text)
    if (general === 'parser') return general
    if (isMissing(general)) {
      missing = (missing ?? ([] as Name[])).concat(general)
      continue
    }
    const bound = unpackValues(sent.text, sent.values)
    const plan = planForValues(general, bound)
    unknown ??= plan.unknown
    coordination ??= coordinationOf(plan, sent)
    if (footprint.isUncommitted) continue
    mayRunDdl ||= plan.mayRunDdl
    if (unknown !== null) continue
    for (const use of isEmptyPoll(plan, sent) ? [...plan.uses, ...(plan.polled ?? [])] : plan.uses) {
      const keys = withReturned(keysOf(use.sources, bound), use, sent.returned)
      const floors = floorsOf(use, keys, sent.startedAt, sequences)
      for (const table of use.roots) changes.push({ table, keys, floors, changed: null })
    }
  }
  return missing ?? { unknown, coordination, mayRunDdl, changes: unknown === null ? changes : [] }
}

/** An update that gives each tested column the value that it has already is no claim, and moves no row to another key. */
function planForValues(plan: Plan, bound: BoundStatement): Plan {
  const { ifRestated } = plan
  const isRestated = ifRestated?.columns.every(({ type, before, after }) => isSameValue(before, after, type, bound))
  return ifRestated && isRestated ? ifRestated.plan : plan
}

const isEmptyPoll = ({ polled }: Plan, { rowCount }: SentStatement): boolean => polled !== null && rowCount === 0

function coordinationOf(plan: Plan, sent: SentStatement): string | null {
  if (sent.rowCount === 'unanswered' || isEmptyPoll(plan, sent)) return null
  const metConflict = plan.expectedCount !== null && plan.expectedCount !== sent.rowCount
  return plan.coordination ?? (metConflict ? 'an insert that met a conflict' : null)
}

function withReturned(sent: Keys, use: TableUse, returned: ReturnedKeys | null): Keys {
  let keys = sent
  for (const [number, values] of returned ?? []) {
    const column = use.returnable.get(number)
    if (!column || valuesIn(keys, column.id) !== undefined) continue
    // `returning old.id` is NULL for a new row.
    const found = values.map((value) => (value === null ? undefined : keyOf(value, column.type)))
    if (found.every((value) => value !== undefined))
      keys = keys.concat({ column: column.id, values: found.length === 1 ? (found[0] as string) : new Set(found) })
  }
  return keys
}

function floorsOf(use: TableUse, keys: Keys, startedAt: number, sequences: SequenceFloors): Rows['floors'] {
  let floors = NO_FLOORS
  for (const { id, sequences: oids } of use.defaulted) {
    const floor = valuesIn(keys, id) === undefined ? sequences.floorOf(oids, startedAt) : undefined
    if (floor !== undefined) floors = new Map(floors).set(id, floor)
  }
  return floors
}
