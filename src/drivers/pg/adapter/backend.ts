import type pg from 'pg'
import type { TransactionStatus } from 'pg'
import { ignore } from '../../../base/errors.js'
import { clearTimeout, now, queueMicrotask, setTimeout } from '../../../base/time.js'
import { readDirectly, withOneReadBuffer } from '../../direct-reads.js'
import { asConnectFailure, asLoss, terminated, usedAfterLoss } from './errors.js'
import { internalsOf, type Wire } from './internals.js'
import { createClient, requestCancel, type Settings } from './login.js'

/** How long an idle connection gets to say goodbye. A silent server never answers. */
const GOODBYE_TIMEOUT = 500

/** A use of a connection, from its first message to the server's last ReadyForQuery. */
export interface Exchange {
  start(backend: Backend): void
  /** Returns false where more is to come. */
  onReady(): boolean
  onNotice?(notice: unknown): void
  /** Called once it is over, when the connection may already be another's. */
  report(): void
  fail(error: unknown): void
}

/** The pool, or whoever has taken the connection from it. */
export interface BackendOwner {
  onIdle(backend: Backend): void
  /** `error` is null where we closed it. */
  onGone(backend: Backend, error: Error | null): void
}

/** One real pg client. It runs exchanges one at a time, in order. */
export class Backend {
  readonly client: pg.Client
  readonly wire: Wire
  readonly openedAt = now()
  /** As in ReadyForQuery: idle, in a transaction, or in a failed one. */
  status: TransactionStatus = 'I'
  /** The latest error that failed a transaction. */
  failure: unknown = null
  /** Whether a Sync, or a simple query, has been written since this was last cleared. */
  lastBarrier: 'sync' | 'query' | null = null
  /** Hears what belongs to no query. */
  listener: { onNotice(notice: unknown): void; onNotification(notification: unknown): void } | null = null
  /** Whoever sent the latest query of the user's. */
  lastCaller: { onIdleLoss(endpoint: object, error: Error): void } | null = null
  isGone = false
  idleSince = 0
  uses = 0

  private isReferenced = true
  private current: Exchange | null = null
  private readonly queue: Exchange[] = []
  private cancelling: Promise<void> | null = null
  private readonly closed: Promise<void>

  constructor(
    private readonly settings: Settings,
    public owner: BackendOwner,
  ) {
    this.client = createClient(settings)
    this.wire = internalsOf(this.client).connection
    if (!settings.stream && !settings.Client && !this.client.ssl) this.wire.stream = withOneReadBuffer(this.wire.stream)
    this.closed = new Promise((resolve) => this.wire.once('end', resolve))
    this.watchBarriers()
  }

  get processId(): number | null {
    return internalsOf(this.client).processID
  }

  get isIdle(): boolean {
    return this.current === null && this.cancelling === null
  }

  async open(): Promise<void> {
    await this.client.connect().catch((error) => Promise.reject(asConnectFailure(error)))
    readDirectly(this.wire.stream)
    // These come after the client's own listeners, so it is ready for the next query by then.
    this.wire.on('readyForQuery', ({ status }) => this.onReady(status))
    this.wire.on('errorMessage', (error) => {
      if (this.status === 'T') this.failure = error
    })
    this.client.on('error', (error) => this.lose(asLoss(error)))
    this.client.on('notice', (notice) => (this.current ?? this.listener)?.onNotice?.(notice))
    this.client.on('notification', (notification) => this.listener?.onNotification(notification))
  }

  send(exchange: Exchange): void {
    if (this.isGone) queueMicrotask(() => exchange.fail(usedAfterLoss()))
    else if (this.isIdle) this.begin(exchange)
    else this.queue.push(exchange)
  }

  withdraw(exchange: Exchange): void {
    const index = this.queue.indexOf(exchange)
    if (index >= 0) this.queue.splice(index, 1)
  }

  /** Writes messages that end with a Sync. */
  writeSynced(messages: Buffer): void {
    const { stream } = this.wire
    this.lastBarrier = 'sync'
    if (stream.writable) stream.write(messages)
  }

  /** Asks the server to stop the running statement. Nothing else starts until the request has landed. */
  cancel(): Promise<void> {
    this.cancelling ??= requestCancel(this.settings, this.client).then((hasLanded) => {
      this.cancelling = null
      if (!hasLanded) this.lose(asLoss(terminated()))
      else if (this.current === null) this.advance()
    })
    return this.cancelling
  }

  /** Whether it keeps the process alive. */
  setReferenced(isReferenced: boolean): void {
    if (isReferenced === this.isReferenced) return
    this.isReferenced = isReferenced
    if (isReferenced) this.wire.stream.ref?.()
    else this.wire.stream.unref?.()
  }

  /** Whatever is running or queued gets `error`. An idle connection tells the server first, if `politely`. */
  close(politely: boolean, error: Error = terminated()): Promise<void> {
    if (this.isGone) return this.closed
    if (politely && this.current === null) {
      const timer = setTimeout(() => this.wire.stream.destroy(), GOODBYE_TIMEOUT)
      void this.closed.then(() => clearTimeout(timer))
      this.client.end(ignore)
    } else this.wire.stream.destroy()
    this.setReferenced(true)
    this.leave(error, false)
    return this.closed
  }

  private lose(error: Error): void {
    if (this.isGone) return
    this.wire.stream.destroy()
    this.leave(error, true)
  }

  private leave(error: Error, isLoss: boolean): void {
    const exchanges = [...(this.current ? [this.current] : []), ...this.queue.splice(0)]
    this.isGone = true
    this.current = null
    for (const exchange of exchanges) exchange.fail(error)
    this.owner.onGone(this, isLoss ? error : null)
  }

  private begin(exchange: Exchange): void {
    this.current = exchange
    exchange.start(this)
  }

  private onReady(status: TransactionStatus): void {
    const exchange = this.current
    this.status = status
    if (exchange === null || !exchange.onReady()) return
    this.current = null
    // The connection is free before the caller hears, or a caller that goes straight on would open a second one.
    if (this.cancelling === null) this.advance()
    exchange.report()
  }

  private advance(): void {
    const next = this.queue.shift()
    if (next) this.begin(next)
    else if (!this.isGone) this.owner.onIdle(this)
  }

  /** A query object writes to the connection by itself, and only this tells whether the server will answer it. */
  private watchBarriers(): void {
    const { wire } = this
    const { sync, query } = wire
    wire.sync = () => {
      this.lastBarrier = 'sync'
      sync.call(wire)
    }
    wire.query = (text) => {
      this.lastBarrier = 'query'
      query.call(wire, text)
    }
  }
}
