import { ignore } from '../../../base/errors.js'
import { type Connection, type Query, settleWith } from '../internals.js'
import type { DriverTarget } from '../target.js'
import { isBuildable } from '../text.js'
import { createEmptyQuery } from './empty-query.js'
import { isDirect } from './pooler.js'

const connections = new WeakMap<Query, Connection>()

export function sendAlone(attempt: Query, target: DriverTarget): void {
  // Early releases lose their place in a pipeline when a query in it cannot be built.
  if (target.isHeld || !isBuildable(attempt, target.settings)) target.handler(attempt)
  else sendBehindEmptyQuery(attempt, target)
}

function sendBehindEmptyQuery(attempt: Query, target: DriverTarget): void {
  const isPipelined = isDirect(target.settings)
  const empty = createEmptyQuery(target.settings, (connection) => {
    connections.set(attempt, connection)
    if (isPipelined) connection.execute(attempt)
    return false
  })
  let hasFailed = false
  const onAnswer = (): void => {
    // Early releases resolve a query that they have rejected.
    if (hasFailed) return
    const connection = connections.get(attempt)
    // A connection whose pipeline is full takes the empty query without calling back.
    if (connection === undefined) target.handler(attempt)
    else if (!isPipelined) connection.execute(attempt)
  }
  const onError = (error: unknown): void => {
    hasFailed = true
    if (!isPipelined || !connections.has(attempt)) attempt.reject(error)
  }
  settleWith(empty, onAnswer, onError)
  target.handler(empty)
}

/** The driver would skip a pipelined query that is cancelled before its turn, and give its rows to the next one. */
export function cancel(attempt: Query, target: DriverTarget): Promise<void> {
  if (attempt.active) return target.cancel(attempt)
  return new Promise((resolve) => {
    const set = (value: boolean): void => {
      Object.defineProperty(attempt, 'active', { value, writable: true })
      resolve(value ? target.cancel(attempt) : undefined)
    }
    Object.defineProperty(attempt, 'active', { get: () => false, set })
  })
}

export async function interrupt(attempt: Query, target: DriverTarget): Promise<void> {
  const connection = connections.get(attempt)
  // The driver skips a pipelined query that was cancelled before its turn, unless it is the last one.
  if (connection === undefined) return attempt.active ? target.cancel(attempt).catch(ignore) : undefined

  let becameIdle = false
  const hold = Object.assign(() => (becameIdle = true), { release: true })
  connection.reserved = hold
  await target.cancel(attempt).catch(ignore)
  if (connection.reserved !== hold) return
  connection.reserved = null
  // Only an answer from the server returns a connection to the pool.
  if (becameIdle) connection.execute(createEmptyQuery(target.settings))
}
