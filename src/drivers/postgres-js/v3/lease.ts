import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { OnLost, Withdrawable } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { queueMicrotask } from '../../../base/time.js'
import type { Lease, LeaseOwner } from '../adapter.js'
import { connectionError } from '../errors.js'
import { type Client, type Connection, type Handle, handleOf, onOptionCalled, settingsOf } from '../internals.js'
import type { Sockets } from '../sockets.js'
import { type DriverTarget, type Interceptor, targetOf } from '../target.js'
import { createEmptyQuery, hasNoPooler } from './connections.js'
import { borrowConnection } from './loan.js'

/** The driver goes on writing to a held connection that has closed, which crashes the process or reaches another caller's session. */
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
      return hasNoPooler(this.pool.settings)
    })
    this.targetOf(handle).handler(watch)
    return handle
  }

  borrow(): Promise<Handle> {
    return borrowConnection(this.pool.target)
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

/**
 * The driver's `reserve` is sound while it needs no new connection. If one cannot be opened for it, early releases end
 * the process, and later ones keep the failed request and give it a connection for good. So an empty query opens the connection first.
 */
export function reserveSafely(client: Client, sockets: Sockets, target: DriverTarget): void {
  const handle = handleOf(client)
  const settings = settingsOf(client)
  const reserve = handle.reserve as () => Promise<Handle>
  let idle: Connection['queue'] | undefined

  // A connection's timer is started as it joins the driver's list of idle ones.
  const findIdleList = (connection: Connection): boolean => {
    const { idleTimer } = connection
    const { start } = idleTimer
    if (idle) return hasNoPooler(settings)
    idleTimer.start = () => {
      idle = connection.queue
      idleTimer.start = start
      start()
    }
    return hasNoPooler(settings)
  }
  const openConnection = (): Promise<unknown> =>
    new Promise((resolve, reject) =>
      target.direct(Object.assign(createEmptyQuery(settings, findIdleList), { resolve, reject })),
    )

  const request = async (): Promise<Handle> => {
    const max = Number(settings.max)
    // Other work may take each new connection, until the pool has them all.
    for (let tries = 0; tries < max && !idle?.length && sockets.count < max; tries++) await openConnection()
    return reserve()
  }

  // Any request serves whichever caller is first, so a lost one can be replaced without knowing whose it was.
  const callers: { resolve(reserved: Handle): void; reject(error: unknown): void }[] = []
  const requestForFirstCaller = (): void =>
    void request().then(
      (reserved) => (callers.length > 0 ? callers.shift()?.resolve(reserved) : reserved.release?.()),
      (error) => callers.shift()?.reject(error),
    )
  handle.reserve = (): Promise<Handle> =>
    new Promise((resolve, reject) => {
      callers.push({ resolve, reject })
      requestForFirstCaller()
    })
  // When a connection closes, the driver reopens it for the head of its queue, and then forgets a request that was there.
  onOptionCalled(settings, 'onclose', () => callers.length > 0 && queueMicrotask(requestForFirstCaller))
}
