import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { Connection, Limits, OnLost, Pool, PoolWatcher, TextRow, Withdrawable } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { clearTimeout, later, now, queueMicrotask } from '../../../base/time.js'
import { Backend, type BackendOwner, type Exchange } from './backend.js'
import { cancellation, connectionError } from './errors.js'
import { HeldConnection } from './held-connection.js'
import type { ParameterStatus } from './internals.js'
import { lentFor } from './lending.js'
import type { Settings } from './login.js'
import { runOn, type Target } from './target.js'

/** In milliseconds. A busy pool uses a connection again before then, and so does not call into the runtime twice a query. */
const UNREFERENCE_DELAY = 20

/** Waits for a connection: one exchange, or a holder. */
type Claim = Exchange | { take(backend: Backend): void; fail(error: unknown): void }

export interface PoolSource {
  readonly limits: Limits
  settings(): Settings
  /** Hears what the server says about itself at a login. */
  readonly onParameter: (message: ParameterStatus) => void
}

/**
 * The real connections to one node. pg's own pool would not do: it cannot take a request back, hands over a free
 * connection only on the next tick, and cannot be closed under a running query.
 */
export class BackendPool implements Pool, Target, BackendOwner {
  readonly isBorrowed = false
  readonly survivesBrokenConnection = true
  private readonly backends = new Set<Backend>()
  /** The most recently used is last, and is used first. */
  private readonly idle: Backend[] = []
  private readonly claims = new Set<Claim>()
  private readonly closing = new Set<Promise<void>>()
  private readonly settings: Settings
  private readonly limits: Limits
  private opening = 0
  private sweeper: NodeJS.Timeout | null = null
  private unreferencer: NodeJS.Timeout | null = null
  private isEnded = false

  constructor(
    private readonly source: PoolSource,
    private readonly watcher: PoolWatcher | null,
  ) {
    this.settings = source.settings()
    this.limits = source.limits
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
    return runOn(this, text, values)
  }

  reserve(onLost: OnLost): Withdrawable<HeldConnection> {
    let claim: Claim
    const request = new Promise<HeldConnection>((resolve, fail) => {
      claim = { take: (backend) => resolve(new HeldConnection(backend, this.source, onLost)), fail }
      this.send(claim)
    })
    const cancel = async (): Promise<void> => {
      if (this.withdraw(claim)) claim.fail(cancellation())
    }
    return Object.assign(request, { cancel })
  }

  reserveIdle(onLost: OnLost): HeldConnection | null {
    const backend = this.takeIdle()
    if (!backend) return null
    backend.uses++
    return new HeldConnection(backend, this.source, onLost)
  }

  begin(mode: string, body: (connection: Connection) => Promise<unknown>, onLost: OnLost): Withdrawable<unknown> {
    const lent = lentFor(this.source)
    if (lent) return lent.transact(mode, body)
    const request = this.reserve(onLost)
    const outcome = request.then((connection) => connection.transact(mode, body).finally(() => connection.release()))
    return Object.assign(outcome, { cancel: request.cancel })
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

  onIdle(backend: Backend): void {
    const { maxUses, maxLifetimeSeconds } = this.settings
    const time = now()
    const isSpent =
      (maxUses && backend.uses >= maxUses) ||
      (maxLifetimeSeconds && time - backend.openedAt >= maxLifetimeSeconds * 1000)
    if (isSpent) this.discard(backend, true)
    else if (backend.status !== 'I') runOn(backend, 'rollback').catch(() => this.discard(backend, false))
    else if (this.claims.size > 0) this.give(backend, this.nextClaim() as Claim)
    else {
      backend.idleSince = time
      this.idle.push(backend)
      this.unreferencer ??= later(UNREFERENCE_DELAY, this.unreferenceIdle)
      if (this.sweeper === null) this.scheduleSweep(time)
    }
  }

  onGone(backend: Backend, error: Error | null): void {
    const index = this.idle.indexOf(backend)
    if (index >= 0) this.idle.splice(index, 1)
    this.backends.delete(backend)
    if (index >= 0 && error) backend.lastCaller?.onIdleLoss(this.source, error)
    this.grow()
  }

  /** Whether an idle pool keeps the process alive is for the clients in front of it to say. */
  private readonly unreferenceIdle = (): void => {
    this.unreferencer = null
    for (const backend of this.idle) backend.setReferenced(false)
  }

  private takeIdle(): Backend | undefined {
    const backend = this.idle.pop()
    backend?.setReferenced(true)
    return backend
  }

  private give(backend: Backend, claim: Claim): void {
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
    let backend: Backend | undefined
    this.opening++
    try {
      backend = new Backend(this.source.settings(), { onIdle: ignore, onGone: ignore })
      this.backends.add(backend)
      backend.wire.on('parameterStatus', this.source.onParameter)
      await backend.open()
      backend.wire.off('parameterStatus', this.source.onParameter)
      await this.identify(backend)
      if (backend.isGone) throw connectionError('CONNECTION_CLOSED')
    } catch (error) {
      this.onOpenFailed(backend, error)
      return
    }
    this.opening--
    backend.owner = this
    this.onIdle(backend)
  }

  private async identify(backend: Backend): Promise<void> {
    const { watcher } = this
    if (watcher === null) return
    const rows = await runOn(backend, watcher.identification()).catch((error) =>
      isConnectionLoss(error) ? Promise.reject(error) : [],
    )
    watcher.onConnection(rows[0] ?? null, backend.processId)
  }

  /** As in pg, each attempt to connect answers for one claim. */
  private onOpenFailed(backend: Backend | undefined, error: unknown): void {
    const claim = this.claims.size >= this.opening-- ? this.nextClaim() : undefined
    if (backend) {
      this.backends.delete(backend)
      void backend.close(false)
    }
    // A client that could not even be made fails at once, while its claim is still being sent.
    queueMicrotask(() => {
      claim?.fail(error)
      if (this.backends.size === this.opening && !this.isEnded) this.watcher?.onUnreachable()
      this.grow()
    })
  }

  private discard(backend: Backend, politely: boolean): void {
    const closed = backend.close(politely, connectionError('CONNECTION_DESTROYED'))
    this.closing.add(closed)
    void closed.then(() => this.closing.delete(closed))
  }

  /** One timer serves all the idle connections, since setting one at each release would slow every query. */
  private scheduleSweep(time: number): void {
    const [oldest] = this.idle
    const { idleTimeout } = this.limits
    if (!oldest || !Number.isFinite(idleTimeout) || this.backends.size <= (this.settings.min ?? 0)) return
    this.sweeper = later(oldest.idleSince + idleTimeout - time, () => this.sweep())
  }

  private sweep(): void {
    const time = now()
    const spare = Math.max(0, this.backends.size - (this.settings.min ?? 0))
    const expired = this.idle.filter(({ idleSince }) => time - idleSince >= this.limits.idleTimeout)
    for (const backend of expired.slice(0, spare)) this.discard(backend, true)
    this.sweeper = null
    this.scheduleSweep(time)
  }
}
