import { newer, type Rows, TableWrites, type Ticked, type WriteGroup } from './table-writes.js'

/** At least this many of the newest keys are kept, and at most twice as many. Older ones count for their whole table. */
export const MAX_KEYS = 20_000
/** Past this many tables that count as a whole, they all count as everything. */
export const MAX_TABLES = 10_000

export interface Change extends Rows {
  readonly table: string
}

/** The writes that replicas may lack, by table and key. A write whose keys are dropped still counts, only more widely. */
export class WriteIndex<T extends Ticked> {
  /** The newest write that counts as everything. */
  everything: T | null = null
  /** The newest write that is known by its tables. */
  newest: T | null = null
  /** The newest such write that is not in `current`. */
  private newestEarlier: T | null = null
  private current = new Map<string, TableWrites<T>>()
  private previous = new Map<string, TableWrites<T>>()
  private readonly wholeTables = new Map<string, T>()
  private size = 0

  get isEmpty(): boolean {
    return this.newest === null
  }

  /** Writes are added oldest first. */
  add(write: T, changes: readonly Change[]): void {
    for (const change of changes) {
      if (this.size >= MAX_KEYS) this.rotate()
      const table = this.current.get(change.table) ?? this.open(change.table, write)
      this.size += Math.max(1, table.add(write, change))
      this.newest = write
    }
  }

  /** Such a write stands for all the writes before it too. */
  addEverything(write: T): void {
    this.everything = write
    if (this.newest === null) return
    this.newest = null
    this.newestEarlier = null
    this.size = 0
    for (const map of [this.current, this.previous, this.wholeTables]) map.clear()
  }

  /** Frees the older keys once replicas have their writes. Those still count, for a replica that goes back. */
  release(provenTick: number): void {
    const { newest, newestEarlier } = this
    if (newest === null || (newestEarlier?.tick ?? 0) > provenTick) return
    if (newest.tick <= provenTick) {
      this.addEverything(newest)
      return
    }
    this.everything = newer(this.everything, newestEarlier)
    this.previous.clear()
    this.wholeTables.clear()
    this.rotate()
  }

  has(table: string): boolean {
    return this.current.has(table) || this.previous.has(table) || this.wholeTables.has(table)
  }

  /** A table's writes, in groups whose number is bounded however many writes there are. */
  groupsOf(table: string): WriteGroup<T>[] {
    const newest = this.wholeTables.get(table)
    const whole = newest ? [{ newest, columns: new Map(), floors: new Map() }] : []
    return [...(this.current.get(table)?.groups ?? []), ...(this.previous.get(table)?.groups ?? []), ...whole]
  }

  private open(table: string, first: T): TableWrites<T> {
    const writes = new TableWrites(first)
    this.current.set(table, writes)
    return writes
  }

  private rotate(): void {
    for (const [table, { newest }] of this.previous) this.wholeTables.set(table, newest)
    if (this.wholeTables.size > MAX_TABLES) {
      for (const write of this.wholeTables.values()) this.everything = newer(this.everything, write)
      this.wholeTables.clear()
    }
    this.newestEarlier = this.newest
    this.previous = this.current
    this.current = new Map()
    this.size = 0
  }
}
