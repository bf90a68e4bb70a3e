import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { OnLost, Withdrawable } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import type { Lease, LeaseOwner } from '../adapter.js'
import { connectionError } from '../errors.js'
import { type Handle, handleOf } from '../internals.js'
import type { Interceptor } from '../target.js'
import { type DriverTarget, targetOf } from '../target.js'
import { createEmptyQuery } from './empty-query.js'
import { isDirect } from './pooler.js'

/** The driver goes on writing to a held connection that has closed, which crashes, or reaches another caller's. */
export class WatchedLease implements Lease {
  private isLost = false

  constructor(
    private readonly pool: LeaseOwner,
    private readonly onLost: OnLost,
  ) {}

  begin(mode: string, body: (handle: unknown) => Promise<unknown>): Withdrawable<unknown> {
    const transaction = this.pool.client.begin(mode, body)
    transaction.catch((error) => {
      this.isLost ||= isConnectionLoss(error)
    })
    return transaction
  }

  async reserve(): Promise<Handle> {
    const handle = handleOf(await this.pool.client.reserve())
    const watch = createEmptyQuery(this.pool.settings, (connection) => {
      connection.onclose = (error) => this.lose(error)
      // Otherwise the driver keeps the next query back until this one has been answered.
      return isDirect(this.pool.settings)
    })
    this.targetOf(handle).handler(watch)
    return handle
  }

  targetOf(handle: Handle): DriverTarget {
    const onError = (error: unknown): void => {
      if (isConnectionLoss(error)) this.lose(error)
    }
    const unlessLost: Interceptor = (query, handler) =>
      this.isLost ? query.reject(connectionError('CONNECTION_CLOSED', this.pool.settings)) : handler(query)
    return { ...targetOf(handle, this.pool.settings, true, unlessLost), onError }
  }

  // The driver would answer the outcome with COMMIT or ROLLBACK.
  guard(outcome: Promise<unknown>): Promise<unknown> {
    return outcome.finally(() => (this.isLost ? new Promise(ignore) : undefined))
  }

  release(handle: Handle): void {
    if (!this.isLost && !this.pool.isEnded) handle.release?.()
  }

  private lose(error: unknown): void {
    if (this.isLost) return
    this.isLost = true
    this.onLost(error)
  }
}
