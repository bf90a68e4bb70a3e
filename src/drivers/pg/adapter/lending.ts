import { AsyncLocalStorage } from 'node:async_hooks'
import type { HeldConnection } from './held-connection.js'

/** Made on first use: on Node 20 and 22 it slows every promise in the process. */
let lent: AsyncLocalStorage<HeldConnection | null> | undefined

/** A transaction that `start` begins on this connection's node runs on this connection, and so meets its session. */
export function lend<T>(connection: HeldConnection | null, start: () => T): T {
  if (connection) lent ??= new AsyncLocalStorage()
  return lent ? lent.run(connection, start) : start()
}

export function lentFor(endpoint: object): HeldConnection | null {
  const connection = lent?.getStore()
  return connection?.endpoint === endpoint ? connection : null
}
