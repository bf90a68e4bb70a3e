import type { Withdrawable } from '../../../base/driver/port.js'
import { codeOf, ignore } from '../../../base/errors.js'
import type { ConnectionRequest, ExclusiveConnection } from '../adapter.js'
import { blankQuery, type Handle, type Handler, type Query } from '../internals.js'
import type { DriverTarget } from '../target.js'
import { interrupt } from './cancel.js'

export function acquire(target: DriverTarget, request: ConnectionRequest): () => void {
  if (target.isHeld) {
    request.onAcquired(new ReservedConnection(target, target.direct, ignore))
    return ignore
  }
  const reserving = (target.handle.reserve as () => Withdrawable<Handle>)()
  reserving.then(
    (handle) =>
      request.onAcquired(new ReservedConnection(target, blankQuery(handle).handler, handle.release ?? ignore)),
    (error) => request.onRefused(error),
  )
  return () => void reserving.cancel?.()
}

/** The driver keeps a reserved connection's statements in order, and closes one that is released in a transaction. */
class ReservedConnection implements ExclusiveConnection {
  constructor(
    private readonly target: DriverTarget,
    readonly send: Handler,
    readonly release: () => void,
  ) {}

  canPipeline(): boolean {
    return true
  }

  sendQuery(query: Query, next: () => void): void {
    this.send(query)
    next()
  }

  whenIdle(next: () => void): void {
    next()
  }

  cancel(query: Query): Promise<void> {
    return interrupt(query, this.target)
  }
}

/** Outside a transaction, the driver sends a query again when its prepared statement fails before it has run. */
export function isStale(query: Query, error: unknown): boolean {
  const name = query.wire?.statement.name
  const code = codeOf(error)
  if (!name || query.cursorFn || code === '57014' || code === '25P02') return false
  const statement = query.connection?.prepared.get(name)
  return statement ? statement.state === 'stale' : code === '26000' || code === '42P05'
}
