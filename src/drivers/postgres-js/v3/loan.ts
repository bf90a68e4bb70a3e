import type { ExclusiveConnection } from '../adapter.js'
import { blankQuery, type Handle, handleOf, type Query } from '../internals.js'
import type { DriverTarget } from '../target.js'
import { acquire } from './connections.js'

/**
 * A pooled connection for the monitor's statements. The driver's `reserve` will not do: with a request of that kind in its
 * queue, 3.4.5 ends the process when a connection closes or the pool is ended.
 */
export async function borrowConnection(pool: DriverTarget): Promise<Handle> {
  const connection = await new Promise<ExclusiveConnection>((onAcquired, onRefused) =>
    acquire(pool, { onAcquired, onRefused }),
  )
  let last = Promise.resolve()
  const whenIdle = (step: () => void): void => {
    last = last.then(() => new Promise<void>((resolve) => connection.whenIdle(resolve))).then(step)
  }
  const handler = (query: Query): void => whenIdle(() => connection.send(query))
  const blank = (): Query => Object.assign(blankQuery(pool.handle), { handler })
  return handleOf(Object.assign(blank, { release: () => whenIdle(() => connection.release(true)) }))
}
