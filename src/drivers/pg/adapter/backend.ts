import type pg from 'pg'
import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { PoolWatcher, TextRow } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { queueMicrotask } from '../../../base/time.js'
import { asLoss, connectionError, notQueryable, terminated } from './errors.js'
import {
  breakConnection,
  type Callback,
  type DataRow,
  internalsOf,
  isReady,
  newQuery,
  type PgModule,
  queryUntraced,
  type Wire,
} from './internals.js'
import { requestCancel, type Settings } from './login.js'

/** As in ReadyForQuery: idle, in a transaction, or in a failed one. */
export type TransactionStatus = 'I' | 'T' | 'E'

/** A use of a connection. It calls `backend.finish` when the server has answered all that it sent. */
export interface Job {
  start(backend: Backend): void
  /** The connection is gone, or none could be had. */
  fail(error: unknown): void
  onNotice?(notice: unknown): void
  onRow?(row: TextRow): void
}

/** A pool or a connection, as this adapter's queries see it. */
export interface JobTarget {
  send(job: Job): void
  /** Takes back a job that has not started. */
  withdraw(job: Job): void
}

export interface BackendOwner {
  onIdle(backend: Backend): void
  /** `error` is null where we closed the connection. */
  onGone(backend: Backend, error: Error | null): void
}

export const NO_OWNER: BackendOwner = { onIdle: ignore, onGone: ignore }

const UNPARSED = { getTypeParser: () => (text: string) => text }

/** One connection of a real pg client. It runs jobs one at a time, in order. Its maker passes on the client's events. */
export abstract class Backend implements JobTarget {
  readonly wire: Wire
  /** Whether several of the application's clients take turns on this connection. */
  abstract readonly isShared: boolean
  owner = NO_OWNER
  /** The latest error that failed a transaction. */
  failure: unknown = null
  isGone = false

  private latestStatus: TransactionStatus = 'I'
  /** The borrower's jobs, while the connection is lent. All others wait. */
  private loan: Job[] | null = null
  private current: Job | null = null
  private readonly queue: Job[] = []
  private onReady: (() => void) | null = null
  private cancelling: Promise<void> | null = null

  constructor(
    readonly driver: PgModule,
    readonly client: pg.Client,
    private readonly settings: Settings,
  ) {
    this.wire = internalsOf(client).connection
    // The client adds its own listeners when it connects, so these hear each message before a query's callback does.
    this.wire.on('readyForQuery', ({ status }) => {
      this.latestStatus = status
    })
    this.wire.on('errorMessage', (error) => {
      if (this.status === 'T') this.failure = error
    })
    this.wire.on('dataRow', ({ fields }: DataRow) => this.current?.onRow?.(fields))
  }

  /** Calls pg's public `query`, where tracers and subclasses see the statement. */
  abstract query(...args: unknown[]): void

  /** Has the next query's values parsed by its caller's parsers, on a connection that is not that caller's own. */
  parseWith(_types: pg.CustomTypesConfig): void {}

  /** A connection is lent only outside a transaction, and the borrower's own are none of the client's business. */
  get status(): TransactionStatus {
    return this.loan ? 'I' : this.latestStatus
  }

  get isIdle(): boolean {
    return this.current === null && this.cancelling === null && this.loan === null
  }

  /** Keeps an idle connection for the jobs that are sent to the returned target, until its `release`. */
  lend(): JobTarget & { release(): void } {
    const loan: Job[] = []
    this.loan = loan
    const send = (job: Job): void => {
      if (this.isGone || this.loan !== loan) queueMicrotask(() => job.fail(connectionError('CONNECTION_CLOSED')))
      else if (this.current === null) this.begin(job)
      else loan.push(job)
    }
    const giveBack = (): void => {
      this.loan = null
      this.finish()
    }
    const start = (): void => {
      if (this.latestStatus === 'I') giveBack()
      else this.execute({ text: 'rollback' }, () => this.whenReady(start))
    }
    return { send, withdraw: ignore, release: () => send({ start, fail: ignore }) }
  }

  send(job: Job): void {
    if (this.isGone) queueMicrotask(() => job.fail(asLoss(notQueryable())))
    else if (this.isIdle) this.begin(job)
    else this.queue.push(job)
  }

  withdraw(job: Job): void {
    const index = this.queue.indexOf(job)
    if (index >= 0) this.queue.splice(index, 1)
  }

  /** For the current job: sends a statement of ours, which no tracer and no type parser of the user's sees. */
  execute(statement: OwnStatement, callback: (error: unknown, rows: TextRow[]) => void): void {
    const onResult: Callback = (error, result) =>
      callback(error, error ? [] : [result as pg.QueryArrayResult].flat().flatMap(({ rows }) => rows))
    queryUntraced(this.client, newQuery(this.driver, { ...statement, rowMode: 'array', types: UNPARSED }, onResult))
  }

  /** For the current job: calls back when the server is ready for another query, and never if the connection goes. */
  whenReady(callback: () => void): void {
    if (this.isGone) return
    if (isReady(this.client)) callback()
    else this.onReady = callback
  }

  /** Frees the connection. A job does this before its caller hears, or a caller that goes straight on would open a second. */
  finish(): void {
    this.current = null
    if (this.cancelling === null) this.advance()
  }

  /** Asks a new connection which server it has reached. */
  async identify(watcher: Pick<PoolWatcher, 'identification' | 'onConnection'> | null): Promise<void> {
    if (watcher === null) return
    const rows = await runOn(this, { text: watcher.identification() }).catch((error) =>
      isConnectionLoss(error) ? Promise.reject(error) : [],
    )
    watcher.onConnection(rows[0] ?? null, internalsOf(this.client).processID)
    if (this.isGone) throw connectionError('CONNECTION_CLOSED')
  }

  /** Asks the server to stop the running statement. Nothing else starts until the request has landed. */
  cancel(): Promise<void> {
    this.cancelling ??= requestCancel(this.driver, this.settings, this.client).then((hasLanded) => {
      this.cancelling = null
      if (!hasLanded) this.destroy(asLoss(terminated()))
      else if (this.current === null) this.advance()
    })
    return this.cancelling
  }

  /** Breaks the connection, as a lost network would. */
  destroy(error: Error): void {
    if (!this.isGone) breakConnection(this.client, error)
  }

  /** Called when the client may have become ready. */
  onDrain(): void {
    const { onReady } = this
    if (onReady === null || !isReady(this.client)) return
    this.onReady = null
    onReady()
  }

  /** Returns false for a notice that belongs to no job. */
  onNotice(notice: unknown): boolean {
    this.current?.onNotice?.(notice)
    return this.current !== null
  }

  /** Takes the connection out of use. Whatever is running or queued gets `error`. */
  leave(error: Error, isLoss: boolean): void {
    if (this.isGone) return
    const running = this.current ? [this.current] : []
    const borrowed = this.loan ? [...running, ...this.loan] : []
    const jobs = [...(this.loan ? [] : running), ...this.queue.splice(0)]
    this.isGone = true
    this.current = null
    this.onReady = null
    for (const job of borrowed) job.fail(connectionError('CONNECTION_CLOSED'))
    for (const job of jobs) job.fail(isLoss ? asLoss(error) : error)
    this.owner.onGone(this, isLoss ? error : null)
  }

  private begin(job: Job): void {
    this.current = job
    this.whenReady(() => job.start(this))
  }

  private advance(): void {
    const next = (this.loan ?? this.queue).shift()
    if (next) this.begin(next)
    else if (!this.isGone && this.loan === null) this.owner.onIdle(this)
  }
}

export interface OwnStatement {
  readonly text: string
  readonly values?: string[] | undefined
  readonly name?: string | undefined
}

/** Runs statements of ours as a job of their own, and gives their rows as the server printed them. */
export function runOn(target: Pick<JobTarget, 'send'>, statement: OwnStatement): Promise<TextRow[]> {
  return new Promise((resolve, reject) => {
    let failure: unknown = null
    target.send({
      start: (backend) =>
        backend.execute(statement, (error, rows) => {
          failure = error
          backend.whenReady(() => {
            backend.finish()
            if (error) reject(error)
            else resolve(rows)
          })
        }),
      // The server's last words say more than the closing of the socket.
      fail: (error) => reject(failure && isConnectionLoss(error) ? asLoss(failure) : error),
    })
  })
}
