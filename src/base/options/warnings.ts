import type { Policy } from './schema.js'

/** The messages that each logger has had. A library may make a client for every connection, all with the same options. */
const warned = new WeakMap<object, Set<string>>()

/** Says `message` once: to the logger, or as a process warning. The message must not vary with the user's input. */
export function warnOfOption({ logger }: Policy, message: string): void {
  const messages = warned.get(logger ?? process) ?? new Set()
  if (messages.has(message)) return
  warned.set(logger ?? process, messages.add(message))
  try {
    if (logger) logger.warn({ event: 'options' }, `postgres-resolver: ${message}`)
    else process.emitWarning(`postgres-resolver: ${message}`)
  } catch {
    // A faulty logger must not stop the client from being made.
  }
}

/** node-postgres's own times are milliseconds, and ours stand beside them in the same object. */
export function warnOfMilliseconds(policy: Policy): void {
  const { health } = policy
  const times: [name: string, value: number, suspectFrom: number][] = [
    ['max_wait', policy.max_wait, 20],
    ['max_lag', policy.max_lag, 1000],
    ['failover_timeout', policy.failover_timeout, 1000],
    ['health.interval', health.interval, 100],
    ['health.timeout', health.timeout, 100],
    ['health.abandon_after', health.abandon_after, 10_000],
  ]
  for (const [name, value, suspectFrom] of times) {
    // An hour or a day of lag is a way to say "no limit", and so is Infinity.
    const isPlausible = value < suspectFrom || !Number.isFinite(value) || (value % 3600 === 0 && value % 1000 !== 0)
    if (!isPlausible)
      warnOfOption(policy, `${name} is in seconds, but its value looks like milliseconds. If so, divide it by 1000.`)
  }
}
