import type { Connection, Query } from '../internals.js'

/**
 * When a connection falls idle, the driver goes through its queue, and hands the connection to an entry that has a
 * `reserve` function. That saves a busy pool the empty query. The driver mistreats such an entry at every other moment,
 * so the function shows only while a connection of ours is on its way back, and nothing has been sent on it since.
 */
let offered: Connection | null = null

/** Called with the last answer on a connection, just before the driver finds it idle. */
export function offer(connection: Connection): void {
  const { execute } = connection
  const withdraw = (): void => {
    connection.execute = execute
    if (offered === connection) offered = null
  }
  if (offered !== null) return
  offered = connection
  // Named first, for the reason given at `settleWith`.
  const withdrawAndExecute = (query: Query): unknown => {
    withdraw()
    return execute(query)
  }
  connection.execute = withdrawAndExecute
  void Promise.resolve().then(withdraw)
}

/** For an empty query that the driver has queued. */
export function takeIfOffered(empty: Query, take: (connection: Connection) => void): void {
  const reserve = (connection: Connection): unknown =>
    connection === offered ? take(connection) : connection.execute(empty)
  Object.defineProperty(empty, 'reserve', { get: () => offered && reserve })
}
