import { countOf, eachOf, type Keys, overlap, valuesIn } from './keys.js'

/** Past this many combinations of key columns, a table's further writes count for all its rows. */
const MAX_GROUPS = 32
/** Of the writes that share one value with a read, this many are held against its other columns. */
const MAX_STEPS = 8

/** The rows of one table that a write may have changed, as plain data that another copy of this package may read. */
export interface Rows {
  readonly keys: Keys
  /** For some integer columns, a number that every row's value exceeds. */
  readonly floors: ReadonlyMap<string, number>
  /** Version 0.2 reads this from a newer copy's writes, and needs it to be null. */
  readonly changed?: null
}

export const ALL_ROWS: Rows = { keys: [], floors: new Map(), changed: null }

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
export interface WriteGroup<T> {
  newest: T
  readonly columns: Map<string, Map<string, Link<T>>>
  readonly floors: Map<string, number>
}

export function newer<T extends Ticked>(left: T | null, right: T | null): T | null {
  return left === null || (right !== null && right.tick > left.tick) ? right : left
}

/** The writes to one table, by key. */
export class TableWrites<T extends Ticked> {
  readonly groups: WriteGroup<T>[] = []

  constructor(public newest: T) {}

  /** Writes are added oldest first. Returns how many keys were kept. */
  add(write: T, rows: Rows): number {
    const { groups } = this
    const { keys, floors } = rows
    let group = groups.find((each) => belongsTo(each, rows))
    if (group === undefined) {
      if (rows !== ALL_ROWS && groups.length >= MAX_GROUPS) return this.add(write, ALL_ROWS)
      const columns = new Map(keys.map(({ column }) => [column, new Map<string, Link<T>>()]))
      group = { newest: write, columns, floors: new Map(floors) }
      groups.push(group)
    }
    this.newest = write
    group.newest = write
    if (floors.size > 0) lower(group.floors, floors)
    let count = 0
    for (const { column, values } of keys) {
      const links = group.columns.get(column) as Map<string, Link<T>>
      if (typeof values === 'string') link(links, values, write, keys)
      else for (const value of values) link(links, value, write, keys)
      count += countOf(values)
    }
    return count
  }
}

function link<T>(links: Map<string, Link<T>>, value: string, write: T, keys: Keys): void {
  links.set(value, { write, keys, previous: links.get(value) ?? null })
}

function lower(lowest: Map<string, number>, floors: Rows['floors']): void {
  for (const [column, floor] of floors) lowest.set(column, Math.min(floor, lowest.get(column) ?? floor))
}

function belongsTo(group: WriteGroup<Ticked>, { keys, floors }: Rows): boolean {
  if (group.columns.size !== keys.length || group.floors.size !== floors.size) return false
  for (const { column } of keys) if (!group.columns.has(column)) return false
  return floors.size === 0 || [...floors.keys()].every((column) => group.floors.has(column))
}

/**
 * The group's newest write that may have changed a row with these keys, or one after it. Each column that they share gives
 * a bound, and the earliest is taken.
 */
export function newestIn<T extends Ticked>(group: WriteGroup<T>, keys: Keys): T | null {
  let bound = group.newest
  for (const { column, values } of keys) {
    const floor = group.floors.get(column)
    if (floor !== undefined && [...eachOf(values)].every((value) => Number(value) <= floor)) return null
    const links = group.columns.get(column)
    if (links === undefined) continue
    let newest: T | null = null
    for (const value of eachOf(values)) newest = newer(newest, firstMeeting(links.get(value) ?? null, keys, column))
    if (newest === null) return null
    if (newest.tick < bound.tick) bound = newest
  }
  return bound
}

function firstMeeting<T>(first: Link<T> | null, keys: Keys, shared: string): T | null {
  let at = first
  for (let step = 0; at && step < MAX_STEPS && isApart(at.keys, keys, shared); step++) at = at.previous
  return at?.write ?? null
}

function isApart(written: Keys, read: Keys, shared: string): boolean {
  for (const { column, values } of read) {
    const others = column === shared ? undefined : valuesIn(written, column)
    if (others !== undefined && !overlap(values, others)) return true
  }
  return false
}
