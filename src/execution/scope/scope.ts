import { AsyncLocalStorage } from 'node:async_hooks'
import type { Consistency } from '../../base/options/types.js'
import { processWide } from '../../base/process-wide.js'
import type { Session } from '../../consistency/session.js'
import type { Settings } from '../../sql/settings.js'

/** What holds for the queries made inside `sql.with`, `sql.session` or `sql.transaction`. */
export interface Scope {
  readonly target: 'primary' | 'replica' | null
  readonly consistency: Consistency | null
  readonly label: string | null
  readonly isLowPriority: boolean
  readonly budget: Budget | null
  readonly session: Session | null
  /** The role and the settings that every statement runs under. */
  readonly settings: Settings | null
  /** The ambient transaction, or `detached` where it was left on purpose. */
  readonly transaction: object | 'detached' | null
}

export interface Budget {
  /** On the monotonic clock, in milliseconds. Infinite where there are only signals. */
  readonly deadline: number
  readonly signals: readonly AbortSignal[]
}

export const OUTERMOST: Scope = {
  target: null,
  consistency: null,
  label: null,
  isLowPriority: false,
  budget: null,
  session: null,
  settings: null,
  transaction: null,
}

/** One entry in the chain of values that surround a call. Each belongs to one client, so clients share nothing. */
export interface Frame {
  readonly owner: object
  readonly value: unknown
  readonly outer: Frame | undefined
}

/** The storage is made on first use, since on Node 20 and 22 one slows every promise in the process. */
const frames = processWide<{ storage?: AsyncLocalStorage<Frame | undefined> }>('frames', () => ({}))

export function currentFrame(): Frame | undefined {
  return frames.storage?.getStore()
}

export function runInFrame<T>(frame: Frame | undefined, callback: () => T): T {
  if (frame !== undefined) frames.storage ??= new AsyncLocalStorage()
  return frames.storage === undefined ? callback() : frames.storage.run(frame, callback)
}

export function valueIn<T>(frame: Frame | undefined, owner: object): T | undefined {
  for (let at = frame; at !== undefined; at = at.outer) if (at.owner === owner) return at.value as T
  return undefined
}

export function scopeIn(frame: Frame | undefined, owner: object): Scope {
  return valueIn<Scope>(frame, owner) ?? OUTERMOST
}

/** Replaces the owner's innermost frame where it is on top, so that a job that reschedules itself builds no chain. */
export function extend(frame: Frame | undefined, owner: object, value: unknown): Frame {
  return { owner, value, outer: frame?.owner === owner ? frame.outer : frame }
}

/** Runs a transaction's callback in a frame, and starts there the lazy queries and query builders that it returns. */
export function startedInFrame(frame: Frame | undefined, callback: () => unknown): Promise<unknown> {
  return runInFrame(frame, () => {
    const returned = callback()
    return Array.isArray(returned) ? Promise.all(returned) : Promise.resolve(returned)
  })
}
