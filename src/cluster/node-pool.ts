import type { Client, Settings } from '../adapters/postgres-js/internals.js'
import type { NodeSpec } from '../adapters/postgres-js/nodes.js'
import { Pool } from '../adapters/postgres-js/pool.js'
import { ignore } from '../errors.js'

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
    private readonly spec: NodeSpec,
    private readonly isWatched: boolean,
    private readonly adopt: (settings: Settings) => void,
  ) {
    if (spec.existing?.usable) this.add(Pool.borrow(spec.existing.client))
  }

  get clients(): Client[] {
    return [...this.open].map(({ client }) => client)
  }

  get settings(): Settings[] {
    return [...this.open].map(({ settings }) => settings)
  }

  /** Returns the pool that the user is to use. */
  enter(user: PoolUser): Pool {
    const pool = this.current ?? this.add(this.create())
    pool.users++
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
    if (--pool.users === 0 && pool !== this.current) this.close(pool, true)
    if (this.users.length === 0) this.onEmpty?.()
  }

  retire(pool: Pool | null = this.current): void {
    if (pool === null || pool !== this.current) return
    this.current = null
    if (pool.users === 0) this.close(pool, true)
    for (const user of this.usersOf((its) => its === pool)) user.onRetired()
  }

  /** Gives up on the work in retired pools. */
  evict(cause: unknown): void {
    for (const pool of this.open) if (pool !== this.current) this.close(pool, false)
    for (const user of this.usersOf((pool) => pool !== this.current)) user.onEvicted(cause)
  }

  /** Closes every pool of our own, and resolves when all have closed. */
  async end(): Promise<void> {
    this.current = null
    for (const pool of this.open) this.close(pool, pool.users === 0)
    await Promise.all(this.closing)
  }

  private create(): Pool {
    const { settings } = this.spec
    if (!this.isWatched) return Pool.plain(settings)
    const pool = Pool.watched(settings, {
      onUnreachable: () => {
        for (const user of this.usersOf((its) => its === pool)) user.onUnreachable()
      },
    })
    return pool
  }

  private add(pool: Pool): Pool {
    this.adopt(pool.settings)
    this.open.add(pool)
    this.current = pool
    return pool
  }

  private usersOf(matches: (pool: Pool | null) => boolean): PoolUser[] {
    return this.users.filter(({ pool }) => matches(pool)).sort((left, right) => left.serial - right.serial)
  }

  private close(pool: Pool, politely: boolean): void {
    if (pool.borrowed || !this.open.delete(pool)) return
    // Not at once: this may be called from inside the driver's handling of that very pool.
    const closed = Promise.resolve()
      .then(() => pool.end(politely))
      .catch(ignore)
      .finally(() => this.closing.delete(closed))
    this.closing.add(closed)
  }
}
