import type { Limits, OnLost, Pool, PoolWatcher, TextRow, Withdrawable } from '../../../base/driver/port.js'
import { clearTimeout, later, now, queueMicrotask } from '../../../base/time.js'
import { type BackendOwner, type Job, type JobTarget, NO_OWNER, runOn } from './backend.js'
import { PgConnection, type TransactionBody, transactOn } from './connection.js'
import { cancellation, connectionError } from './errors.js'
import type { PgModule } from './internals.js'
import type { Lenders } from './lenders.js'
import type { Settings } from './login.js'
import { SharedBackend } from './shared-backend.js'

/** In milliseconds. On a node that clients connect to themselves, an idle connection of ours may be in their way. */
const IDLE_TIMEOUT_BESIDE_CLIENTS = 500

/** Waits for a connection: one job, or a reservation. */
type Claim = Job | { take(backend: SharedBackend): void; fail(error: unknown): void }

export interface PoolSource {
  readonly driver: PgModule
  readonly limits: Limits
  readonly lenders: Lenders
  settings(): Settings
}

/**
 * The connections to one node that all of a resolver's clients share. pg's own pool would not do: it cannot take a
 * request back or be closed under a running query, and tracers would count it as one of the application's pools.
 */
export class BackendPool implements Pool, JobTarget, BackendOwner {
  readonly isBorrowed = false
  readonly survivesBrokenConnection = true
  private readonly backends = new Set<SharedBackend>()
  /** The most recently used is last, and is used first. */
  private readonly idle: SharedBackend[] = []
  private readonly claims = new Set<Claim>()
  private readonly closing = new Set<Promise<void>>()
  private readonly settings: Settings
  private readonly limits: Limits
  private opening = 0
  private sweeper: NodeJS.Timeout | null = null
  private isEnded = false

  constructor(
    private readonly source: PoolSource,
    private readonly watcher: PoolWatcher | null,
  ) {
    this.settings = source.settings()
    this.limits = source.limits
    source.lenders.onJoin = () => {
      for (const backend of [...this.idle]) this.discard(backend, true)
    }
  }

  send(claim: Claim): void {
    const backend = this.takeIdle()
    if (backend) this.give(backend, claim)
    else if (this.isEnded) queueMicrotask(() => claim.fail(connectionError('CONNECTION_DESTROYED')))
    else {
      this.claims.add(claim)
      this.grow()
    }
  }

  withdraw(claim: Claim): boolean {
    return this.claims.delete(claim)
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    return runOn(this, { text, values })
  }

  reserve(onLost: OnLost): Withdrawable<PgConnection> {
    let claim: Claim
    const request = new Promise<PgConnection>((resolve, fail) => {
      claim = { take: (backend) => resolve(this.hold(backend, onLost)), fail }
      this.send(claim)
    })
    const cancel = async (): Promise<void> => {
      if (this.withdraw(claim)) claim.fail(cancellation(this.source.driver))
    }
    return Object.assign(request, { cancel })
  }

  borrow(onLost: OnLost): Withdrawable<PgConnection> {
    const { lenders } = this.source
    return lenders.isEmpty ? this.reserve(onLost) : lenders.borrow()
  }

  begin(mode: string, body: TransactionBody, onLost: OnLost): Withdrawable<unknown> {
    return transactOn(this.reserve(onLost), mode, body)
  }

  async end(politely: boolean): Promise<void> {
    this.isEnded = true
    clearTimeout(this.sweeper ?? undefined)
    const claims = [...this.claims]
    this.claims.clear()
    for (const claim of claims) claim.fail(connectionError('CONNECTION_DESTROYED'))
    for (const backend of [...this.backends]) this.discard(backend, politely)
    await Promise.all(this.closing)
  }

  onIdle(backend: SharedBackend): void {
    const { maxUses, maxLifetimeSeconds } = this.settings
    const time = now()
    const isSpent =
      (maxUses && backend.uses >= maxUses) ||
      (maxLifetimeSeconds && time - backend.openedAt >= maxLifetimeSeconds * 1000)
    if (isSpent) this.discard(backend, true)
    else if (backend.status !== 'I') runOn(backend, { text: 'rollback' }).catch(() => this.discard(backend, false))
    else if (this.claims.size > 0) this.give(backend, this.nextClaim() as Claim)
    else {
      backend.idleSince = time
      this.idle.push(backend)
      // Whether an idle pool keeps the process alive is for the application's clients to say.
      backend.wire.stream.unref?.()
      if (this.sweeper === null) this.scheduleSweep(time)
    }
  }

  onGone(backend: SharedBackend): void {
    const index = this.idle.indexOf(backend)
    if (index >= 0) this.idle.splice(index, 1)
    this.backends.delete(backend)
    this.grow()
  }

  private get idleTimeout(): number {
    return this.source.lenders.isEmpty ? this.limits.idleTimeout : IDLE_TIMEOUT_BESIDE_CLIENTS
  }

  private get min(): number {
    return this.source.lenders.isEmpty ? (this.settings.min ?? 0) : 0
  }

  private hold(backend: SharedBackend, onLost: OnLost): PgConnection {
    const connection = new PgConnection(backend, () => {
      if (connection.isReturned) return
      connection.isReturned = true
      backend.owner = this
      if (backend.isIdle && !backend.isGone) this.onIdle(backend)
    })
    const onGone = (_: unknown, error: Error | null): void => {
      this.onGone(backend)
      if (error) onLost(error)
    }
    backend.owner = { ...NO_OWNER, onGone }
    return connection
  }

  private takeIdle(): SharedBackend | undefined {
    const backend = this.idle.pop()
    backend?.wire.stream.ref?.()
    return backend
  }

  private give(backend: SharedBackend, claim: Claim): void {
    backend.uses++
    if ('take' in claim) claim.take(backend)
    else backend.send(claim)
  }

  private nextClaim(): Claim | undefined {
    const claim = this.claims.values().next().value
    if (claim) this.claims.delete(claim)
    return claim
  }

  private grow(): void {
    while (this.opening < this.claims.size && this.backends.size < this.limits.connections) void this.open()
  }

  private async open(): Promise<void> {
    let backend: SharedBackend | undefined
    this.opening++
    try {
      backend = new SharedBackend(this.source.driver, this.source.settings())
      this.backends.add(backend)
      await backend.open()
      await backend.identify(this.watcher)
      // The pool may have been ended since the identification. A closed connection would never leave the idle list.
      if (backend.isGone) throw connectionError('CONNECTION_CLOSED')
    } catch (error) {
      this.onOpenFailed(backend, error)
      return
    }
    this.opening--
    backend.owner = this
    this.onIdle(backend)
  }

  /** As in pg, each attempt to connect answers for one claim. */
  private onOpenFailed(backend: SharedBackend | undefined, error: unknown): void {
    const claim = this.claims.size >= this.opening-- ? this.nextClaim() : undefined
    if (backend) {
      this.backends.delete(backend)
      void backend.close(false, connectionError('CONNECTION_CLOSED'))
    }
    // A client that could not even be made fails at once, while its claim is still being sent.
    queueMicrotask(() => {
      claim?.fail(error)
      if (this.backends.size === this.opening && !this.isEnded) this.watcher?.onUnreachable()
      this.grow()
    })
  }

  private discard(backend: SharedBackend, politely: boolean): void {
    backend.wire.stream.ref?.()
    const closed = backend.close(politely, connectionError('CONNECTION_DESTROYED'))
    this.closing.add(closed)
    void closed.then(() => this.closing.delete(closed))
  }

  /** One timer serves all the idle connections, since setting one at each release would slow every query. */
  private scheduleSweep(time: number): void {
    const [oldest] = this.idle
    const { idleTimeout } = this
    if (!oldest || !Number.isFinite(idleTimeout) || this.backends.size <= this.min) return
    this.sweeper = later(oldest.idleSince + idleTimeout - time, () => this.sweep())
  }

  private sweep(): void {
    const time = now()
    const spare = Math.max(0, this.backends.size - this.min)
    const expired = this.idle.filter(({ idleSince }) => time - idleSince >= this.idleTimeout)
    for (const backend of expired.slice(0, spare)) this.discard(backend, true)
    this.sweeper = null
    this.scheduleSweep(time)
  }
}
