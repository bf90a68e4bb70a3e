import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
import { createEmptyQuery } from './empty-query.js'
import type { Connection, DriverTarget, Query } from './internals.js'
import { withoutHangingUp } from './sockets.js'
import { isBuildable } from './text.js'

/**
 * A cancel request names a connection, not a query. So a query that may have to be cancelled gets nothing
 * pipelined behind it, and its connection is not used again until the request has landed.
 */

const ALWAYS: PropertyDescriptor = { get: () => true, set: ignore, configurable: true }

const connections = new WeakMap<Query, Connection>()

export function sendExclusively(attempt: Query, target: DriverTarget): void {
  if (dialect().major === 4) {
    Object.defineProperty(attempt.parts?.at(-1) ?? attempt, 'alone', ALWAYS)
    target.handler(attempt)
  } else if (target.isHeld || !isBuildable(attempt, target.settings)) {
    // Early releases of 3 lose their place in a pipeline when a query in it cannot be built.
    target.handler(attempt)
  } else {
    sendBehindEmptyQuery(attempt, target)
  }
}

function sendBehindEmptyQuery(attempt: Query, target: DriverTarget): void {
  const empty = createEmptyQuery(target.settings, (connection) => {
    connections.set(attempt, connection)
    connection.execute(attempt)
    return false
  })
  // A connection whose pipeline is full takes the empty query without calling back.
  empty.resolve = () => connections.has(attempt) || target.handler(attempt)
  empty.reject = (error) => connections.has(attempt) || attempt.reject(error)
  target.handler(empty)
}

/** Cancels a query that a connection has. Resolves when the request has landed or failed. */
export async function cancelOnServer(attempt: Query, target: DriverTarget): Promise<void> {
  if (dialect().major === 4) return withoutHangingUp(target.settings, () => target.cancel(attempt)).catch(ignore)

  const connection = connections.get(attempt)
  // Version 3 skips a pipelined query that was cancelled before its turn, unless it is the last one.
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
