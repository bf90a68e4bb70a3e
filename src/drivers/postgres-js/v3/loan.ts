import type { ExclusiveConnection } from '../adapter.js'
import { blankQuery, type Handle, handleOf, type Query } from '../internals.js'
import type { DriverTarget } from '../target.js'
import { acquire, hasNoPooler } from './connections.js'

/**
 * A pooled connection for the monitor's statements. The driver's `reserve` will not do: with a request of that kind in its
 * queue, 3.4.5 ends the process when a connection closes or the pool is ended.
 */
export async function borrowConnection(pool: DriverTarget): Promise<Handle> {
  const connection = await new Promise<ExclusiveConnection>((onAcquired, onRefused) =>
    acquire(pool, { onAcquired, onRefused }),
  )
  const whenIdle = (): Promise<void> => new Promise((resolve) => connection.whenIdle(resolve))
  // The first statement can share a round trip with the empty one that took the connection.
  let turn = hasNoPooler(pool.settings) ? Promise.resolve() : whenIdle()
  const inTurn = (step: () => void): void => {
    turn = turn.then(step).then(whenIdle)
  }
  const handler = (query: Query): void => inTurn(() => connection.send(query))
  const blank = (): Query => Object.assign(blankQuery(pool.handle), { handler })
  return handleOf(Object.assign(blank, { release: () => inTurn(() => connection.release(true)) }))
}
