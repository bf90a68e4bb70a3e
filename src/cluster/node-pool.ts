import type { Endpoint, Pool, PoolWatcher } from '../base/driver/port.js'
import { ignore } from '../base/errors.js'

export type Identity = Pick<PoolWatcher, 'identification' | 'onConnection'>

/** A query, transaction or reserved connection that occupies a node. */
export interface PoolUser {
  /** The user's place in the order of arrival. */
  readonly serial: number
  readonly isLowPriority: boolean
  readonly pool: Pool | null
  /** The user's index in `NodePool.users`. */
  slot: number
  /** Whether the user has been given a connection. */
  readonly isSent: boolean
  /** Identifies the user's oldest statement that has been sent and not answered. */
  readonly unanswered: object | null
  /** The user's pool takes no more work. A user that has not been sent should select a node again. */
  onRetired(): void
  /** The user's pool cannot connect just now, and will go on trying. */
  onUnreachable(): void
  /** The address leads to a server that was not expected. A read that relies on the node's proofs should start over. */
  onUnexpectedServer(): void
  /** The node does not answer probes, but may still answer this user. A read that has somewhere else to go should go. */
  onSlow(cause: unknown): void
  /** No answer will come. */
  onEvicted(cause: unknown): void
}

/**
 * A node's driver pool, and the work on that pool. After a fault the pool is replaced, not repaired: the old one
 * finishes what it has and is then closed.
 */
export class NodePool {
  readonly users: PoolUser[] = []
  lowInFlight = 0
  /** Called when the pool has no connection, and cannot open one. */
  onUnreachable: () => void = ignore
  /** Rises when the node's open connections are no longer trusted. */
  breaks = 0
  /** Rises whenever the connections opened so far should take no new work. */
  epoch = 0
  /** Counts the connections that the node's pools have opened. */
  opened = 0
  /** The pool that takes new work, once there has been any. */
  current: Pool | null = null
  private readonly emptyListeners = new Set<() => void>()
  private isEnded = false
  private early: Pool | null = null
  private readonly open = new Set<Pool>()
  private readonly closing = new Set<Promise<void>>()

  constructor(
    private endpoint: Endpoint,
    /** Null on a plain client, whose pool is not watched. */
    private readonly identity: Identity | null,
  ) {
    if (endpoint.borrowedPool) this.add(endpoint.borrowedPool)
  }

  /** Identifies a connection that is opened outside the pool. Null on a plain client. */
  get watcher(): Identity | null {
    const { identity } = this
    if (identity === null) return null
    return {
      identification: identity.identification,
      onConnection: (row, processId) => {
        this.opened++
        // The monitor borrows through the pool, also where the connection belongs to a client.
        if (this.current === null && !this.isEnded) this.add(this.create())
        identity.onConnection(row, processId)
      },
    }
  }

  get retiredUsers(): PoolUser[] {
    return this.usersOf((pool) => pool !== this.current)
  }

  /** The serial of the oldest user that is waiting for a connection to open, and not just for its turn. */
  awaitingConnection(connections: number): number | null {
    let [oldestUnsent, newestSent, sent] = [Number.POSITIVE_INFINITY, -1, 0]
    for (const { isSent, serial } of this.users) {
      if (isSent) [newestSent, sent] = [Math.max(newestSent, serial), sent + 1]
      else oldestUnsent = Math.min(oldestUnsent, serial)
    }
    return sent < this.users.length && (sent < connections || oldestUnsent < newestSent) ? oldestUnsent : null
  }

  /** Opens the pool's first connection ahead of the work that is likely to need it. */
  openEarly(): void {
    if (this.current !== null) return
    const pool = this.add(this.create())
    this.early = pool
    pool.run('').catch(() => this.isIdle(pool) && this.retire(pool))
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
    if (this.users.length > 0 || this.emptyListeners.size === 0) return
    for (const listener of [...this.emptyListeners]) if (this.emptyListeners.delete(listener)) listener()
  }

  /** Calls back when the node has no work, which may be at once. Returns a function that withdraws the request. */
  onceEmpty(listener: () => void): () => void {
    if (this.users.length === 0) listener()
    else this.emptyListeners.add(listener)
    return () => this.emptyListeners.delete(listener)
  }

  retire(pool: Pool | null = this.current): void {
    if (pool !== this.current) return
    this.epoch++
    if (pool === null) return
    this.current = null
    if (this.isIdle(pool)) this.close(pool, true)
    for (const user of this.usersOf((its) => its === pool)) user.onRetired()
  }

  /** Replaces the pool, and tells those who hold other connections to the node to replace theirs. */
  distrust(): void {
    this.breaks++
    this.retire()
  }

  /** Replaces the pool with one that logs in differently. */
  switchTo(endpoint: Endpoint): void {
    this.endpoint = endpoint
    this.distrust()
  }

  /** Makes unsent work select a node again. The pool stays. */
  recall(): void {
    for (const user of this.usersOf((pool) => pool === this.current)) user.onRetired()
  }

  moveReads(cause: unknown): void {
    for (const user of this.usersOf(() => true)) user.onSlow(cause)
  }

  /** Makes every unanswered read that had no freshness check of its own select a node again. */
  recheck(): void {
    for (const user of this.usersOf(() => true)) user.onUnexpectedServer()
  }

  /** Gives up on the work in retired pools. */
  evict(cause: unknown): void {
    for (const pool of this.open) if (pool !== this.current) this.close(pool, false)
    for (const user of this.retiredUsers) user.onEvicted(cause)
  }

  /** Closes every pool of our own, and resolves when all have closed. */
  async end(): Promise<void> {
    this.isEnded = true
    this.current = null
    for (const pool of this.open) this.close(pool, this.isIdle(pool))
    await Promise.all(this.closing)
  }

  private create(): Pool {
    const { watcher } = this
    if (watcher === null) return this.endpoint.openPool(null)
    const pool = this.endpoint.openPool({
      identification: watcher.identification,
      onConnection: (row, processId) => {
        watcher.onConnection(row, processId)
        // The early connection was identified before a probe had learnt which functions the server refuses. Its server is unknown.
        if (row === null && pool === this.early) this.retire(pool)
      },
      onUnreachable: () => {
        for (const user of this.usersOf((its) => its === pool)) user.onUnreachable()
        this.onUnreachable()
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
