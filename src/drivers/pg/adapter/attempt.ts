import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { Prelude, TextRow } from '../../../base/driver/port.js'
import type { Backend, Job } from './backend.js'
import { asLoss, isReadTimeout, terminated } from './errors.js'
import { type Callback, queueQuietly, writeQueuedQueries } from './internals.js'

/** The query that an attempt runs. */
export interface Subject {
  /** Whether the query can be written before the prelude has answered, and its answer dropped if need be. */
  canPipelineOn(backend: Backend): boolean
  /** Gives the query to pg. */
  submitTo(backend: Backend, callback: Callback): void
  onRow(row: TextRow): void
  onNotice(notice: unknown): void
  /** pg's `query_timeout` has run out, and the server goes on with the query. */
  onTimeout(error: unknown): void
  onEnded(attempt: Attempt): void
}

/** A cancel request that lands on our COMMIT leaves the transaction open, and then it is ended again. */
const MAX_COMMITS = 3

/** One run of a query on one connection: the prelude, the query, and the COMMIT of the prelude's transaction. */
export class Attempt implements Job {
  backend: Backend | null = null
  result: unknown = null
  failure: { error: unknown } | null = null
  isDeclined = false
  /** Nobody waits for the outcome. The query is not sent, if it has not been. */
  isAbandoned = false

  /** The part whose answer the server is sending. */
  private answering: 'prelude' | 'query' | 'commit' = 'query'
  private isSubmitted = false
  private commits = 0
  private unanswered = 0

  constructor(
    private readonly subject: Subject,
    readonly prelude: Prelude | null,
  ) {}

  start(backend: Backend): void {
    const { prelude } = this
    this.backend = backend
    if (prelude === null || this.isAbandoned) {
      this.proceed()
      return
    }
    const isPipelined = prelude.onlyReads && this.subject.canPipelineOn(backend)
    backend.wire.stream.cork?.()
    this.sendPrelude(backend, prelude)
    writeQueuedQueries(backend.client)
    const isQueued =
      (isPipelined || this.unanswered === 0) && queueQuietly(backend.client, () => this.sendQuery(backend))
    // A wrapper of `query` may hold the query back, and the COMMIT must not pass it.
    if (isQueued && writeQueuedQueries(backend.client) && prelude.opensTransaction) {
      this.sendCommit(backend)
      writeQueuedQueries(backend.client)
    }
    backend.wire.stream.uncork?.()
  }

  fail(error: unknown): void {
    // An earlier error is the server's last words, whose severity may be in any language.
    if (this.failure && isConnectionLoss(error) && this.commits === 0) asLoss(this.failure.error)
    this.failure ??= { error }
    this.subject.onEnded(this)
  }

  onRow(row: TextRow): void {
    if (this.isWanted) this.subject.onRow(row)
  }

  onNotice(notice: unknown): void {
    if (this.isWanted) this.subject.onNotice(notice)
  }

  private get isWanted(): boolean {
    return this.answering === 'query' && this.failure === null && !this.isDeclined && !this.isAbandoned
  }

  /**
   * Takes the next step, when the server has answered the earlier ones. This must stay a method: V8 puts a function that is
   * assigned to a property in the old generation, where it would keep the query and its rows until a full collection.
   */
  private proceed(): void {
    const backend = this.backend as Backend
    if (!this.isSubmitted && this.isWanted) this.sendQuery(backend)
    else if (!this.prelude?.opensTransaction || backend.status === 'I') {
      backend.finish()
      this.subject.onEnded(this)
    } else if (this.commits < MAX_COMMITS) this.sendCommit(backend)
    else backend.destroy(asLoss(terminated()))
  }

  private sendPrelude(backend: Backend, { statements, afterBegin, opensTransaction, accepts }: Prelude): void {
    const begin = accepts ? 'begin isolation level read committed' : 'begin'
    const texts = opensTransaction ? [begin, ...(afterBegin?.() ?? statements)] : statements
    const seen: TextRow[] = []
    let left = texts.length
    this.answering = left > 0 ? 'prelude' : 'query'
    this.unanswered += left
    // Pgpool-II sends a text with several statements to the primary alone, and the query might then run on a standby.
    for (const text of texts)
      backend.execute({ text }, (error, rows) => {
        seen.push(...rows)
        if (--left === 0) this.answering = 'query'
        if (left === 0 && !error && this.failure === null) this.isDeclined = accepts?.(seen) === false
        this.onAnswer(backend, error)
      })
  }

  private sendQuery(backend: Backend): void {
    let isAnswered = false
    const callback: Callback = (error, result) => {
      if (isAnswered || backend.isGone) return
      isAnswered = true
      if (isReadTimeout(error) && !this.isAbandoned) this.subject.onTimeout(error)
      this.answering = 'commit'
      this.result = result
      this.onAnswer(backend, error)
    }
    this.isSubmitted = true
    this.unanswered++
    try {
      this.subject.submitTo(backend, callback)
    } catch (error) {
      callback(error)
    }
  }

  /** The server takes a COMMIT of a failed transaction for a ROLLBACK. */
  private sendCommit(backend: Backend): void {
    this.unanswered++
    backend.execute({ text: 'commit' }, (error) => {
      this.commits++
      this.onAnswer(backend, error)
    })
  }

  private onAnswer(backend: Backend, error: unknown): void {
    if (backend.isGone) return
    if (error && !this.isDeclined) this.failure ??= { error }
    if (--this.unanswered === 0) backend.whenReady(() => this.proceed())
  }
}
