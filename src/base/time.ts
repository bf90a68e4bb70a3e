import { ignore } from './errors.js'

/** Jest and Vitest keep what they have replaced on their fake clock, which each fake timer points to. */
const fakeClock = [globalThis.setTimeout, globalThis.setInterval, globalThis.setImmediate, globalThis.Date]
  .map((fake) => (fake as { clock?: Record<string, unknown> } | undefined)?.clock)
  .find(Boolean)

/** A user's test may stop the clock, before or after it imports us. Servers go on, so our waits for them must too. */
function real<Name extends keyof typeof globalThis>(name: Name): (typeof globalThis)[Name] {
  return (fakeClock?.[`_${name}`] ?? globalThis[name]) as (typeof globalThis)[Name]
}

export const setTimeout = real('setTimeout')
export const clearTimeout = real('clearTimeout')
export const setInterval = real('setInterval')
export const clearInterval = real('clearInterval')
export const setImmediate = real('setImmediate')
export const queueMicrotask = real('queueMicrotask')
const clock = real('performance')

/** Milliseconds on a clock that never goes back. */
export const now: () => number = clock.now.bind(clock)

/** Milliseconds since 1970, for times that other processes read. */
export const wallTime: () => number = real('Date').now

const BEAT = 100
/** A timer this late means that the process stood still. */
const STALL = 50

const stalls = { total: 0, beatAt: 0, watchers: 0, timer: undefined as NodeJS.Timeout | undefined }

function stalledUntil(time: number): number {
  const lateness = time - stalls.beatAt - BEAT
  return stalls.total + (stalls.watchers > 0 && lateness > STALL ? lateness : 0)
}

function beat(): void {
  const time = now()
  stalls.total = stalledUntil(time)
  stalls.beatAt = time
}

/** Like `now`, less the time that the process stood still under `watchStalls`. Servers are timed by this clock. */
export function runningTime(): number {
  const time = now()
  return time - stalledUntil(time)
}

/** Returns a function that ends the watch. */
export function watchStalls(): () => void {
  beat()
  if (stalls.watchers++ === 0) stalls.timer = every(BEAT, beat)
  return () => {
    beat()
    if (--stalls.watchers === 0) clearInterval(stalls.timer)
  }
}

/** A timer that does not keep the process alive. */
export function later(delay: number, callback: () => void): NodeJS.Timeout {
  return unref(setTimeout(callback, delay))
}

/** Like `later`, again and again. */
export function every(interval: number, callback: () => void): NodeJS.Timeout {
  return unref(setInterval(callback, interval))
}

/** Under workerd a timer is a number. */
function unref(timer: NodeJS.Timeout): NodeJS.Timeout {
  timer.unref?.()
  return timer
}

/** The time and the timers that the cluster's monitoring runs on. Tests pass a clock that they move by hand. */
export interface Clock {
  now(): number
  runningTime(): number
  /** Neither kind of timer keeps the process alive. */
  later(delay: number, callback: () => void): NodeJS.Timeout
  every(interval: number, callback: () => void): NodeJS.Timeout
  cancel(timer: NodeJS.Timeout | undefined): void
  /** Calls back once the event loop has handled the input that is ready. */
  afterInput(callback: () => void): void
  watchStalls(): () => void
}

export const systemClock: Clock = {
  now,
  runningTime,
  later,
  every,
  cancel: (timer) => clearTimeout(timer),
  afterInput: (callback) => void setImmediate(callback),
  watchStalls,
}

/** The monitor's sockets and timers let the process exit, so whoever waits on them must hold it. */
export async function keepingAlive<T>(promise: Promise<T>): Promise<T> {
  const timer = setInterval(ignore, 60_000)
  try {
    return await promise
  } finally {
    clearInterval(timer)
  }
}

/** A random delay between half of `base * 2 ** attempt` and all of it, at most `limit`. */
export function jitteredBackoff(attempt: number, base: number, limit: number): number {
  return Math.min(base * 2 ** attempt, limit) * (0.5 + Math.random() / 2)
}

export function pause(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, milliseconds))
}

/** Resolves once the event loop has handled the input that is ready. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve))
}

/** The time of what has not happened yet: earlier than any other. */
export const NEVER = Number.NEGATIVE_INFINITY
