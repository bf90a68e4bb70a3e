import type { Keys } from './keys.js'

/** Past this many combinations of key columns, a table's further writes count for all its rows. */
const MAX_GROUPS = 16
/** Of the writes that share one value with a read, this many are held against its other columns. */
const MAX_STEPS = 8

/** The rows of one table that a write may have changed. It is plain data, which another copy of this package may read. */
export interface Rows {
  readonly keys: Keys
  /** For some integer columns, a number that every row's value exceeds. */
  readonly floors: ReadonlyMap<string, number>
}

export interface Ticked {
  readonly tick: number
}

/** A write with some value in some column, and those with the same before it. */
interface Link<T> {
  readonly write: T
  readonly keys: Keys
  readonly previous: Link<T> | null
}

/** The writes that have keys and floors for the same columns. */
interface Group<T> {
  newest: T
  readonly columns: Map<string, Map<string, Link<T>>>
  readonly floors: Map<string, number>
}

export function newer<T extends Ticked>(left: T | null, right: T | null): T | null {
  return left === null || (right !== null && right.tick > left.tick) ? right : left
}

/** The writes to one table, by key. A look-up's time depends on the read's keys, and not on the number of writes. */
export class TableWrites<T extends Ticked> {
  private readonly groups = new Map<string, Group<T>>()

  constructor(public newest: T) {}

  /** Writes are added oldest first. Returns how many keys it has kept. */
  add(write: T, { keys, floors }: Rows): number {
    this.newest = write
    const signature = `${[...keys.keys()].join('\0')}${floors.size > 0 ? `\0\0${[...floors.keys()].join('\0')}` : ''}`
    if (signature !== '' && !this.groups.has(signature) && this.groups.size >= MAX_GROUPS)
      return this.add(write, { keys: new Map(), floors: new Map() })
    const group = this.groups.get(signature) ?? { newest: write, columns: new Map(), floors: new Map() }
    this.groups.set(signature, group)
    group.newest = write
    for (const [column, floor] of floors) group.floors.set(column, Math.min(floor, group.floors.get(column) ?? floor))
    let count = 0
    for (const [column, values] of keys) {
      const links = group.columns.get(column) ?? new Map<string, Link<T>>()
      group.columns.set(column, links)
      for (const value of values) links.set(value, { write, keys, previous: links.get(value) ?? null })
      count += values.size
    }
    return count
  }

  /** The newest write that may have changed a row with these keys, or one after it. */
  newestMeeting(keys: Keys): T | null {
    let found: T | null = null
    for (const group of this.groups.values()) found = newer(found, newestIn(group, keys))
    return found
  }
}

/** Each column that the group shares with the read gives a bound, and the earliest is taken. */
function newestIn<T extends Ticked>(group: Group<T>, keys: Keys): T | null {
  let bound = group.newest
  for (const [column, values] of keys) {
    const floor = group.floors.get(column)
    if (floor !== undefined && [...values].every((value) => Number(value) <= floor)) return null
    const links = group.columns.get(column)
    if (links === undefined) continue
    let newest: T | null = null
    for (const value of values) newest = newer(newest, firstMeeting(links.get(value) ?? null, keys, column))
    if (newest === null) return null
    if (newest.tick < bound.tick) bound = newest
  }
  return bound
}

function firstMeeting<T>(first: Link<T> | null, keys: Keys, shared: string): T | null {
  let link = first
  for (let step = 0; link && step < MAX_STEPS && isApart(link.keys, keys, shared); step++) link = link.previous
  return link?.write ?? null
}

function isApart(written: Keys, read: Keys, shared: string): boolean {
  for (const [column, values] of read) {
    const others = column === shared ? undefined : written.get(column)
    if (others === undefined) continue
    const [few, many] = values.size < others.size ? [values, others] : [others, values]
    if (![...few].some((value) => many.has(value))) return true
  }
  return false
}
