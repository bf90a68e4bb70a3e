import type { Endpoint, Pool, PoolWatcher } from '../driver/port.js'
import { ignore } from '../errors.js'

export type Identity = Pick<PoolWatcher, 'identification' | 'onConnection'>

/** A query, transaction or reserved connection that occupies a node. */
export interface PoolUser {
  /** Its place in the order of arrival. */
  readonly serial: number
  readonly isLowPriority: boolean
  readonly pool: Pool | null
  /** Its index among the node's users. */
  slot: number
  /** Its pool takes no more work. If it has not been sent, it should go elsewhere. */
  onRetired(): void
  /** Its pool cannot connect just now, and will go on trying. */
  onUnreachable(): void
  /** The address leads to a server that was not expected. A read that relies on the node's proofs should start over. */
  onUnexpectedServer(): void
  /** No answer will come. */
  onEvicted(cause: unknown): void
}

/**
 * One node's driver pool and the work on it. After a fault the pool is replaced, not repaired: the old one
 * finishes what it has and is then closed.
 */
export class NodePool {
  readonly users: PoolUser[] = []
  lowInFlight = 0
  /** Called when the last user has left. */
  onEmpty: (() => void) | null = null
  private current: Pool | null = null
  private readonly open = new Set<Pool>()
  private readonly closing = new Set<Promise<void>>()

  constructor(
    private readonly endpoint: Endpoint,
    /** Null on a plain client, whose pool is not watched. */
    private readonly identity: Identity | null,
  ) {
    if (endpoint.borrowedPool) this.add(endpoint.borrowedPool)
  }

  /** Returns the pool that the user is to use. */
  enter(user: PoolUser): Pool {
    const pool = this.current ?? this.add(this.create())

    user.slot = this.users.push(user) - 1
    if (user.isLowPriority) this.lowInFlight++
    return pool
  }

  leave(user: PoolUser, pool: Pool): void {
    const last = this.users.pop() as PoolUser
    if (last !== user) {
      this.users[user.slot] = last
      last.slot = user.slot
    }
    if (user.isLowPriority) this.lowInFlight--
    if (pool !== this.current && this.isIdle(pool)) this.close(pool, true)
    if (this.users.length === 0) this.onEmpty?.()
  }

  retire(pool: Pool | null = this.current): void {
    if (pool === null || pool !== this.current) return
    this.current = null
    if (this.isIdle(pool)) this.close(pool, true)
    for (const user of this.usersOf((its) => its === pool)) user.onRetired()
  }

  /** Has every unanswered read that went without a check of its own look for a place again. */
  recheck(): void {
    for (const user of this.usersOf(() => true)) user.onUnexpectedServer()
  }

  /** Gives up on the work in retired pools. */
  evict(cause: unknown): void {
    for (const pool of this.open) if (pool !== this.current) this.close(pool, false)
    for (const user of this.usersOf((pool) => pool !== this.current)) user.onEvicted(cause)
  }

  /** Closes every pool of our own, and resolves when all have closed. */
  async end(): Promise<void> {
    this.current = null
    for (const pool of this.open) this.close(pool, this.isIdle(pool))
    await Promise.all(this.closing)
  }

  private create(): Pool {
    if (this.identity === null) return this.endpoint.openPool(null)
    const pool = this.endpoint.openPool({
      ...this.identity,
      onUnreachable: () => {
        for (const user of this.usersOf((its) => its === pool)) user.onUnreachable()
      },
    })
    return pool
  }

  private add(pool: Pool): Pool {
    this.open.add(pool)
    this.current = pool
    return pool
  }

  private isIdle(pool: Pool): boolean {
    return !this.users.some((user) => user.pool === pool)
  }

  private usersOf(matches: (pool: Pool | null) => boolean): PoolUser[] {
    return this.users.filter(({ pool }) => matches(pool)).sort((left, right) => left.serial - right.serial)
  }

  private close(pool: Pool, politely: boolean): void {
    if (pool.isBorrowed || !this.open.delete(pool)) return
    // Not at once: this may be called from inside the driver's handling of that very pool.
    const closed = Promise.resolve()
      .then(() => pool.end(politely))
      .catch(ignore)
      .finally(() => this.closing.delete(closed))
    this.closing.add(closed)
  }
}
