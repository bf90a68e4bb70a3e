import type { Query } from '../../base/driver/port.js'
import { now } from '../../base/time.js'
import type { Catalog } from '../../routing/catalog/catalog.js'
import { isMissing, type MissingMetadata } from '../../routing/missing-metadata.js'
import type { Statement } from '../../routing/statement-cache.js'
import { changesOf } from './changes.js'
import type { Changes, Footprint } from './footprint.js'
import { type TableKeys, tableKeysOf } from './match.js'
import type { Plan } from './plan.js'
import { learnFor, MAX_LEARNING, type Plans } from './plans.js'

export type { TableKeys }

const UNDESCRIBED: Changes = { unknown: 'the catalog has not been read yet', mayRunDdl: true, changes: [] }

/**
 * Tells the rows that one statement uses, for the write log that processes share. An answer is a promise only where the
 * parser or a definition is missing. That promise never rejects, and gives the widest answer after a short wait.
 */
export class Describer {
  constructor(
    private readonly plans: Plans,
    private readonly catalog: Catalog,
    /** This client's writes that have yet to be worked out, and any of which may have run DDL. Null under `wait_for: 'all'`. */
    private readonly pending: { settle(): MissingMetadata | null } | null,
  ) {}

  describeWrite(footprint: Footprint): Changes | Promise<Changes> {
    const describe = (): Changes | MissingMetadata => {
      const changes = this.afterEarlierWrites(() => changesOf(footprint, this.plans, this.catalog.sequences))
      if (this.pending === null && !isMissing(changes) && changes.mayRunDdl) this.catalog.doubt(now())
      return changes
    }
    const changes =
      footprint.statements === null ? changesOf(footprint, this.plans, this.catalog.sequences) : describe()
    if (this.pending === null && footprint.mayRunDdl) this.catalog.doubt(now())
    return isMissing(changes)
      ? learnFor(describe, this.plans, MAX_LEARNING).then((found) => found ?? UNDESCRIBED)
      : changes
  }

  /** Null where the read may use any table. */
  describeRead(statement: Statement, query: Query | null): TableKeys[] | null | Promise<TableKeys[] | null> {
    const planned = (): Plan | MissingMetadata => this.afterEarlierWrites(() => this.plans.ofRead(statement))
    const keysOf = (plan: Plan | null): TableKeys[] | null =>
      plan?.unknown === null ? tableKeysOf(plan, statement.text, query, () => true) : null
    const plan = planned()
    return isMissing(plan) ? learnFor(planned, this.plans, MAX_LEARNING).then(keysOf) : keysOf(plan)
  }

  /** Call when another process may have run DDL. Each definition is then verified before its next use, on a node that has this tick. */
  forgetDefinitions(tick: number): void {
    this.catalog.doubt(now(), tick)
  }

  private afterEarlierWrites<T extends object>(describe: () => T | MissingMetadata): T | MissingMetadata {
    this.catalog.doubtIfOverdue()
    return this.pending?.settle() ?? describe()
  }
}
