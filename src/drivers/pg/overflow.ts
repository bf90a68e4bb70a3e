import type pg from 'pg'
import { serveWaitingCaller } from './adapter/internals.js'

/** How many clients a pool may have beyond `max`. Past that, callers wait for a client as in pg. */
const MAX_EXTRA_CLIENTS = 1000

/**
 * Keeps writes that wait for a primary from holding every client of a pool. Such a client does not count towards `max`,
 * so reads go on, and all the writes wait at the same time. The pool's connections to the primary still stay within `max`.
 */
export class Overflow {
  private readonly waitingForPrimary = new Set<object>()
  private readonly connected = new Set<object>()
  private readonly waitingToConnect = new Map<object, () => void>()

  constructor(private readonly pool: pg.Pool) {}

  /** A pool of one gets none: its users rely on the order of their statements, and on there being one session. */
  get extraClients(): number {
    return this.pool.options.max === 1 ? 0 : Math.min(this.waitingForPrimary.size, MAX_EXTRA_CLIENTS)
  }

  onWaitForPrimary(connection: object, isWaiting: boolean): void {
    if (!isWaiting) this.waitingForPrimary.delete(connection)
    else {
      this.waitingForPrimary.add(connection)
      process.nextTick(serveWaitingCaller, this.pool)
    }
  }

  /** Whether a client that is released should be closed, to bring the pool back to `max` or to let another connect. */
  isSurplus(connection: object): boolean {
    const excess = this.pool.totalCount - this.pool.options.max
    if (excess <= 0) return false
    return excess > this.extraClients || this.connected.has(connection) || this.waitingToConnect.has(connection)
  }

  /** Resolves when the client may connect, or when it has given up through `freeConnection`. */
  async allowConnection(connection: object): Promise<void> {
    if (this.connected.size < this.pool.options.max) this.connected.add(connection)
    else await new Promise<void>((resolve) => this.waitingToConnect.set(connection, resolve))
  }

  freeConnection(connection: object): void {
    const next = this.connected.delete(connection) ? this.waitingToConnect.keys().next().value : connection
    if (next === undefined) return
    if (next !== connection) this.connected.add(next)
    this.waitingToConnect.get(next)?.()
    this.waitingToConnect.delete(next)
  }
}
