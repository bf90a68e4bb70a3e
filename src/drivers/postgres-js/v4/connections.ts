import type { Socket } from 'node:net'
import type { Withdrawable } from '../../../base/driver/port.js'
import { codeOf, ignore } from '../../../base/errors.js'
import type { ConnectionRequest, ExclusiveConnection, Lease, LeaseOwner } from '../adapter.js'
import { blankQuery, type Handle, type Handler, type Query, type Settings } from '../internals.js'
import { dial } from '../sockets.js'
import { type DriverTarget, targetOf } from '../target.js'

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

export function interrupt(query: Query, target: DriverTarget): Promise<void> {
  return withoutHangingUp(target.settings, () => target.cancel(query)).catch(ignore)
}

/**
 * The driver closes its side of the socket along with a cancel request. PgBouncer 1.18 then drops the request, or
 * crashes. Under TLS that close is out of reach.
 */
function withoutHangingUp<T>(settings: Settings, cancel: () => T): T {
  const { socket } = settings
  if (socket || settings.ssl) return cancel()
  settings.socket = async (_: Settings, host: string, port: number): Promise<Socket> => {
    await null
    const opened = dial({ ...settings, host: [host], port: [port] }).setNoDelay(true)
    const end = opened.end.bind(opened)
    return Object.assign(opened, { end: (request?: Uint8Array) => (request ? opened.write(request) : end()) })
  }
  try {
    return cancel()
  } finally {
    settings.socket = socket
  }
}

/** The driver itself refuses queries on a connection that was released or lost. */
export class PlainLease implements Lease {
  constructor(private readonly pool: LeaseOwner) {}

  begin(mode: string, body: (handle: unknown) => Promise<unknown>): Withdrawable<unknown> {
    return this.pool.client.begin(mode, body)
  }

  reserve(): Withdrawable<Handle> {
    return this.pool.client.reserve() as unknown as Withdrawable<Handle>
  }

  borrow(): Withdrawable<Handle> {
    return this.reserve()
  }

  targetOf(handle: Handle): DriverTarget {
    return targetOf(handle, this.pool.settings, true)
  }

  guard(outcome: Promise<unknown>): Promise<unknown> {
    return outcome
  }

  release(handle: Handle): void {
    handle.release?.()
  }
}
