import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
import { createEmptyQuery } from './empty-query.js'
import type { Channel, Connection, Query } from './internals.js'
import { withoutHangingUp } from './sockets.js'
import { isBuildable } from './text.js'

/**
 * A cancel request names a connection, not a query. So a query that may have to be cancelled gets nothing
 * pipelined behind it, and its connection is not used again until the request has landed.
 */

const ALWAYS: PropertyDescriptor = { get: () => true, set: ignore, configurable: true }

const connections = new WeakMap<Query, Connection>()

export function sendExclusively(wire: Query, channel: Channel): void {
  if (dialect().major === 4) {
    Object.defineProperty(wire.parts?.at(-1) ?? wire, 'alone', ALWAYS)
    channel.handler(wire)
  } else if (channel.leased || !isBuildable(wire, channel.settings)) {
    // Early releases of 3 lose their place in a pipeline when a query in it cannot be built.
    channel.handler(wire)
  } else {
    sendBehindEmptyQuery(wire, channel)
  }
}

function sendBehindEmptyQuery(wire: Query, channel: Channel): void {
  const empty = createEmptyQuery(channel.settings, (connection) => {
    connections.set(wire, connection)
    connection.execute(wire)
    return false
  })
  // A connection whose pipeline is full takes the carrier without calling back.
  empty.resolve = () => connections.has(wire) || channel.handler(wire)
  empty.reject = (error) => connections.has(wire) || wire.reject(error)
  channel.handler(empty)
}

/** Cancels a query that a connection has. Resolves when the request has landed or failed. */
export async function cancelOnServer(wire: Query, channel: Channel): Promise<void> {
  if (dialect().major === 4) return withoutHangingUp(channel.settings, () => channel.cancel(wire)).catch(ignore)

  const connection = connections.get(wire)
  // Version 3 skips a pipelined query that was cancelled before its turn, unless it is the last one.
  if (connection === undefined) return wire.active ? channel.cancel(wire).catch(ignore) : undefined

  let becameIdle = false
  const hold = Object.assign(() => (becameIdle = true), { release: true })
  connection.reserved = hold
  await channel.cancel(wire).catch(ignore)
  if (connection.reserved !== hold) return
  connection.reserved = null
  // Only an answer from the server returns a connection to the pool.
  if (becameIdle) connection.execute(createEmptyQuery(channel.settings))
}
