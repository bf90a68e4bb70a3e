import type { Settings } from './internals.js'

/** An accessor would do for this, but would turn the settings, which the driver reads for each query, into a hash table. */
const listeners = new WeakMap<Settings, Map<string, (argument: unknown) => void>>()

/** Hears each call of an option that may be a function, also after `assignOption` has given it another value. */
export function tap(settings: Settings, option: string, listener: (argument: unknown) => void): void {
  listeners.set(settings, new Map(listeners.get(settings)).set(option, listener))
  assignOption(settings, option, settings[option])
}

export function assignOption(settings: Settings, option: string, value: unknown): void {
  const listener = listeners.get(settings)?.get(option)
  const tapped = (...args: unknown[]): unknown => {
    listener?.(args[0])
    return typeof value === 'function' ? value(...args) : value
  }
  Reflect.set(settings, option, listener ? tapped : value)
}
