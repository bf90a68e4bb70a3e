import type { Withdrawable } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import type { PgConnection } from './connection.js'
import { connectionError } from './errors.js'

/** A client's own connection to a node, from the start of its login. */
export interface Lender {
  /** Null unless the connection is idle and outside any transaction. */
  tryLending(): PgConnection | null
}

interface Request {
  resolve(connection: PgConnection): void
  reject(error: unknown): void
}

/**
 * The clients that are connected to one node. Where the server or a pooler has no room for a connection of ours,
 * the monitor runs its statements on one of theirs, between the application's.
 */
export class Lenders {
  /** Called when a client begins to log in. */
  onJoin: () => void = ignore
  private readonly members = new Set<Lender>()
  private readonly requests = new Set<Request>()

  get isEmpty(): boolean {
    return this.members.size === 0
  }

  join(lender: Lender): void {
    this.members.add(lender)
    this.onJoin()
  }

  leave(lender: Lender): void {
    if (!this.members.delete(lender) || !this.isEmpty) return
    for (const request of this.requests) this.refuse(request)
  }

  /** Call when the lender's connection may have become idle. */
  offer(lender: Lender): void {
    if (this.requests.size === 0) return
    const [request] = this.requests
    const connection = lender.tryLending()
    if (request && connection && this.requests.delete(request)) request.resolve(connection)
  }

  borrow(): Withdrawable<PgConnection> {
    let request: Request
    const granted = new Promise<PgConnection>((resolve, reject) => {
      request = { resolve, reject }
      this.requests.add(request)
    })
    for (const lender of this.members) this.offer(lender)
    return Object.assign(granted, { cancel: async () => this.refuse(request) })
  }

  private refuse(request: Request): void {
    if (this.requests.delete(request)) request.reject(connectionError('CONNECTION_CLOSED'))
  }
}
