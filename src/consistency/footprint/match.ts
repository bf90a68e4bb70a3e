import type { BoundStatement } from '../../base/driver/parameters.js'
import type { Query } from '../../base/driver/port.js'
import type { MissingMetadata } from '../../routing/missing-metadata.js'
import { type Keys, keysOf } from './keys.js'
import type { Plan } from './plan.js'
import { newestIn, type Ticked } from './table-writes.js'
import type { WriteIndex } from './write-index.js'

/** The newest write that a read has to see. */
export interface RelatedWrite<T> {
  readonly time: T | null
  /** A table that both use, or why one of them counts as everything. No user's value appears here. */
  readonly cause: string | null
  /** What would have to be known to tell more exactly. */
  readonly lack: MissingMetadata | null
}

/** The rows of one table that a read may use. */
export interface TableKeys {
  readonly table: string
  readonly keys: Keys
}

/** The rows that a read may use, in those of its tables that are of interest. */
export function tableKeysOf(
  plan: Plan,
  text: string,
  query: Query | null,
  isWanted: (table: string) => boolean,
): TableKeys[] {
  const found: TableKeys[] = []
  let bound: BoundStatement | null | undefined
  for (const { roots, sources } of plan.uses) {
    for (const table of roots) {
      if (!isWanted(table)) continue
      if (bound === undefined && sources.length > 0) bound = boundOf(text, query)
      found.push({ table, keys: keysOf(sources, bound ?? null) })
    }
  }
  return found
}

/** Holds a read against the index. The time that this takes depends on the read, and not on the number of writes. */
export function matchRead<T extends Ticked>(
  plan: Plan,
  text: string,
  query: Query | null,
  index: WriteIndex<T>,
  floor: RelatedWrite<T>,
): RelatedWrite<T> {
  let related = floor
  for (const { table, keys } of tableKeysOf(plan, text, query, (table) => index.has(table))) {
    for (const group of index.groupsOf(table)) {
      const time = newestIn(group, keys)
      if (time !== null && time.tick > (related.time?.tick ?? 0))
        related = { time, cause: `table ${table}`, lack: null }
    }
  }
  return related
}

/** Null where a helper's argument has changed since the text was read. */
function boundOf(text: string, query: Query | null): BoundStatement | null {
  const [first, second] = query?.parameters.bound() ?? []
  return first?.text === text && second === undefined ? first : null
}
