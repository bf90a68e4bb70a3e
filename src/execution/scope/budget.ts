import { ResolverError } from '../../base/errors.js'
import { clearTimeout, now, setTimeout } from '../../base/time.js'
import type { Budget } from './scope.js'

/** One listener for each signal, however many queries it covers. Node warns at the eleventh. */
const watchers = new WeakMap<AbortSignal, Set<() => void>>()

export function isSpent({ deadline, signals }: Budget): boolean {
  return now() >= deadline || signals.some(({ aborted }) => aborted)
}

/** `state` says what became of the work. */
export function spentError({ signals }: Budget, state: string): unknown {
  const aborted = signals.find(({ aborted }) => aborted)
  return aborted ? aborted.reason : new ResolverError('DEADLINE_EXCEEDED', `the scope's timeout ran out ${state}.`)
}

/** Returns a function that stops watching. */
export function watchBudget({ deadline, signals }: Budget, onSpent: () => void): () => void {
  let timer: NodeJS.Timeout | undefined
  // A timer can fire a little early by this clock, and the next query would then find time left.
  const check = (): void => {
    if (now() >= deadline) onSpent()
    else timer = setTimeout(check, 1)
  }
  if (Number.isFinite(deadline)) timer = setTimeout(check, Math.max(0, deadline - now()))
  for (const signal of signals) watchersOf(signal).add(onSpent)
  return () => {
    clearTimeout(timer)
    for (const signal of signals) watchers.get(signal)?.delete(onSpent)
  }
}

function watchersOf(signal: AbortSignal): Set<() => void> {
  const known = watchers.get(signal)
  if (known) return known
  const callbacks = new Set<() => void>()
  watchers.set(signal, callbacks)
  const callAll = (): void => {
    for (const callback of [...callbacks]) callback()
  }
  signal.addEventListener('abort', callAll, { once: true })
  return callbacks
}

/** Rejects as soon as the budget is spent, and also where the promise was too late. */
export function withinBudget<T>(promise: Promise<T>, budget: Budget | null, state: string): Promise<T> {
  if (budget === null) return promise
  return new Promise((resolve, reject) => {
    const expire = (): void => {
      stopWatching()
      reject(spentError(budget, state))
    }
    const stopWatching = watchBudget(budget, expire)
    if (isSpent(budget)) expire()
    promise.then((value) => (isSpent(budget) ? expire() : resolve(value)), reject).finally(stopWatching)
  })
}
