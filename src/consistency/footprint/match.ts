import type { BoundStatement } from '../../base/driver/parameters.js'
import type { Query } from '../../base/driver/port.js'
import { type Keys, keyOf, keysOf, MAX_VALUES, valuesIn } from './keys.js'
import type { Plan } from './plan.js'
import type { Lack } from './plans.js'
import type { TableUse } from './table-use.js'
import { newestIn, type Ticked, type WriteGroup } from './table-writes.js'
import type { WriteIndex } from './write-index.js'

/** A read that has to run again costs this many points, and any other earns one back. */
const RERUN_COST = 4
/** With more points against it, a statement waits for its table instead. So at most one run in five is wasted. */
const MAX_POINTS = 12

/** The newest write that a read has to see. */
export interface RelatedWrite<T> {
  readonly time: T | null
  /** A table that both use, or why one of them counts as everything. It holds no value. */
  readonly cause: string | null
  /** What would have to be known to tell more exactly. */
  readonly lack: Lack | null
  /** An earlier write, which is all that the read has to see if its result `confirms` that. */
  readonly provisional?: { readonly time: T | null; readonly cause: string | null; confirms(result: unknown): boolean }
}

/** Updates that matter only if one of their rows is in the read's result. */
interface Doubt<T> {
  readonly group: WriteGroup<T>
  readonly use: TableUse
}

const points = new WeakMap<Plan, number>()

/** Holds a read against the index. The time that it takes depends on the read, and not on the number of writes. */
export function matchRead<T extends Ticked>(
  plan: Plan,
  text: string,
  query: Query | null,
  index: WriteIndex<T>,
  floor: RelatedWrite<T>,
): RelatedWrite<T> {
  let [related, certain] = [floor, floor]
  let bound: BoundStatement | null | undefined
  const doubts: Doubt<T>[] = []
  for (const use of plan.uses) {
    for (const table of use.roots) {
      if (!index.has(table)) continue
      if (bound === undefined && use.sources.length > 0) bound = boundOf(text, query)
      const keys = keysOf(use.sources, bound ?? null)
      for (const group of index.groupsOf(table)) {
        const time = newestIn(group, keys)
        if (time === null || time.tick <= tickOf(certain)) continue
        const found = { time, cause: `table ${table}`, lack: null }
        if (time.tick > tickOf(related)) related = found
        if (showsInResult(group, use, keys)) doubts.push({ group, use })
        else certain = found
      }
    }
  }
  // Rows that go to a callback cannot be taken back.
  if (tickOf(related) === tickOf(certain) || query === null || query.hasCallbacks || query.onlyDescribes) return related
  const against = points.get(plan) ?? 0
  points.set(plan, Math.max(0, against - 1))
  if (against > MAX_POINTS) return related
  const confirms = (result: unknown): boolean => {
    const isConfirmed = isUntouched(result, query, doubts, tickOf(certain))
    if (!isConfirmed) points.set(plan, (points.get(plan) ?? 0) + RERUN_COST + 1)
    return isConfirmed
  }
  return { ...related, provisional: { time: certain.time, cause: certain.cause, confirms } }
}

const tickOf = ({ time }: RelatedWrite<Ticked>): number => time?.tick ?? 0

/**
 * An update that changes no column which decides what rows a read returns can only change values in those rows. Where
 * the read returns a column that the update has keys for, its result shows whether it did.
 */
function showsInResult(
  { changed, columns }: WriteGroup<Ticked>,
  { deciding, returnable }: TableUse,
  keys: Keys,
): boolean {
  if (changed === null || deciding === null || changed.some((column) => deciding.has(column))) return false
  const shown = [...returnable.values()].filter(({ id }) => columns.has(id))
  // Keys that have met already would meet again.
  return shown.length > 0 && !shown.every(({ id }) => valuesIn(keys, id) !== undefined)
}

function isUntouched<T extends Ticked>(
  result: unknown,
  query: Query,
  doubts: readonly Doubt<T>[],
  tick: number,
): boolean {
  if (query.rowCountOf(result) === 0) return true
  const returned = query.parameters.returned(result, MAX_VALUES)
  return doubts.every(({ group, use }) => {
    const keys = new Map<string, Set<string>>()
    for (const [number, { id, type }] of use.returnable) {
      // Another table's column may have the same number, and another type.
      const values = returned?.get(number)?.flatMap((value) => (value === null ? [] : (keyOf(value, type) ?? [])))
      if (values) keys.set(id, new Set(values))
    }
    const listed = [...keys].map(([column, values]) => ({ column, values }))
    return (newestIn(group, listed)?.tick ?? 0) <= tick
  })
}

/** Null where a helper's argument has changed since the text was read. */
function boundOf(text: string, query: Query | null): BoundStatement | null {
  const [first, second] = query?.parameters.bound() ?? []
  return first?.text === text && second === undefined ? first : null
}
