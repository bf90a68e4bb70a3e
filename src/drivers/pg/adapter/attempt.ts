import { isConnectionLoss, markConnectionLoss } from '../../../base/driver/faults.js'
import type { Prelude, TextRow } from '../../../base/driver/port.js'
import type { Backend, Exchange } from './backend.js'
import type { DataRow, Submittable, Wire } from './internals.js'
import { forgetStatement, forgetStatements, makeRoomFor } from './prepared.js'

/** The query that an attempt runs. */
export interface Subject {
  /** Whether its query object deals with the connection by itself, so that it cannot be muted or have a prelude inline. */
  readonly isOpaque: boolean
  readonly parameters: { onRow(row: TextRow): void }
  onSent(backend: Backend): void
  /** The object that writes the query and reads its answer. */
  open(): Submittable
  /** All that this object would write, up to its Sync, where that can be had in one piece. */
  messages(): Buffer | null
  onNotice(notice: unknown): void
  /** Nothing more of this attempt will be given to that object. */
  onMuted(): void
  onEnded(attempt: Attempt): void
}

/** After such a text the server may be waiting for data, and a COMMIT behind it would break the protocol. */
const MAY_COPY = /\bcopy\b/i
const FORGETS_STATEMENTS = /^(DISCARD|DEALLOCATE) ALL$/

/**
 * One run of a query on one connection. To the real client it is the query object. A prelude is written in front of
 * the query with no Sync between them, so that both take one round trip and the server skips the query if it fails.
 */
export class Attempt implements Exchange, Submittable {
  /** The client files a statement as prepared under this name, so it is unset while the prelude is being answered. */
  name: string | undefined
  text: unknown
  backend: Backend | null = null
  failure: { error: unknown } | null = null
  isDeclined = false
  /** False where it failed before the server had parsed its named statement. */
  isParsed = true
  /** Null before the query is written, and once it is muted. */
  private inner: Submittable | null = null
  private isMuted = false
  private statement: string | undefined
  private preludeLeft = 0
  private preludeRows: TextRow[] | null = null
  private step: 'prelude' | 'query' | 'commit' = 'query'
  private isCommitSent = false
  private isPreludeInline = false
  /** Whether we have sent a BEGIN. */
  private needsCommit = false

  constructor(
    private readonly subject: Subject,
    private readonly prelude: Prelude | null,
  ) {}

  start(backend: Backend): void {
    this.backend = backend
    this.subject.onSent(backend)
    this.enter()
  }

  submit(wire: Wire): void {
    const backend = this.backend as Backend
    backend.lastBarrier = null
    if (this.step === 'commit') {
      if (!this.isCommitSent) wire.query('commit')
    } else if (this.prelude === null || this.preludeRows !== null) this.writeQuery(wire)
    else {
      wire.stream.cork?.()
      this.writePrelude(wire, this.prelude)
      wire.stream.uncork?.()
    }
  }

  onReady(): boolean {
    if (this.step === 'commit') return true
    if (this.step === 'prelude' && !this.isMuted) this.step = 'query'
    else if (this.needsCommit) this.step = 'commit'
    else return true
    if (this.step === 'commit') this.name = undefined
    this.enter()
    return false
  }

  onNotice(notice: unknown): void {
    if (this.preludeLeft === 0 && !this.isMuted) this.subject.onNotice(notice)
  }

  report(): void {
    this.subject.onEnded(this)
  }

  fail(error: unknown): void {
    this.failure ??= { error }
    // The server's last words, whose severity may be in any language.
    if (isConnectionLoss(error) && this.step === 'query') markConnectionLoss(this.failure.error)
    this.isMuted = true
    this.inner = null
    this.report()
  }

  /** Drops the rest of the answer, and sees to it that the server gets to its end. */
  mute(): void {
    const { backend } = this
    if (this.isMuted) return
    this.isMuted = true
    this.inner = null
    this.subject.onMuted()
    if (backend === null || this.step !== 'query') return
    if (this.subject.isOpaque) void backend.close(false)
    else if (backend.lastBarrier === null) backend.wire.sync()
  }

  handleRowDescription(message: unknown): void {
    this.inner?.handleRowDescription(message)
  }

  handleDataRow(message: DataRow): void {
    if (this.preludeLeft > 0) this.preludeRows?.push(message.fields)
    else if (this.inner) {
      this.subject.parameters.onRow(message.fields)
      this.inner.handleDataRow(message)
    }
  }

  handleCommandComplete(message: { text: string }, wire: Wire): void {
    if (this.preludeLeft > 0) this.onPreludeStatement()
    else if (this.step === 'query') {
      if (message.text[0] === 'D' && FORGETS_STATEMENTS.test(message.text)) forgetStatements(wire)
      this.inner?.handleCommandComplete(message, wire)
    }
  }

  handleEmptyQuery(wire: Wire): void {
    if (this.preludeLeft > 0) this.onPreludeStatement()
    else this.inner?.handleEmptyQuery(wire)
  }

  handlePortalSuspended(wire: Wire): void {
    this.inner?.handlePortalSuspended(wire)
  }

  handleCopyInResponse(wire: Wire): void {
    if (this.inner) this.inner.handleCopyInResponse(wire)
    else void this.backend?.close(false)
  }

  handleCopyData(message: unknown, wire: Wire): void {
    this.inner?.handleCopyData(message, wire)
  }

  /** The outcome is reported from the connection's own event, which also follows an error. */
  handleReadyForQuery(): void {}

  handleError(error: unknown, wire: Wire): void {
    const backend = this.backend as Backend
    if (backend.isGone) return
    this.failure ??= { error }
    if (this.statement && this.step === 'query') this.isParsed = forgetStatement(wire, this.statement)
    if (this.preludeLeft > 0 && this.isPreludeInline && backend.lastBarrier === 'query') {
      // The server skips simple queries too, until a Sync comes.
      this.isCommitSent = false
      wire.sync()
    }
    if (this.subject.isOpaque && this.inner) {
      this.isMuted = true
      this.inner.handleError(error, wire)
      this.inner = null
    } else this.mute()
  }

  private enter(): void {
    ;(this.backend as Backend).client.query(this as never)
  }

  private writePrelude(wire: Wire, { statements, opensTransaction, onlyReads, accepts }: Prelude): void {
    // The server takes all that comes before a Sync for one transaction. Only a write could commit half-way through it.
    const isImplicit = onlyReads && accepts === null && !this.subject.isOpaque
    const begin = accepts ? 'begin isolation level read committed' : 'begin'
    this.needsCommit = opensTransaction && !isImplicit
    const texts = this.needsCommit ? [begin, ...statements] : statements
    this.preludeRows = []
    this.preludeLeft = texts.length
    for (const text of texts) {
      wire.parse({ text })
      wire.bind({})
      wire.execute({})
    }
    if (this.subject.isOpaque) {
      this.step = 'prelude'
      wire.sync()
      return
    }
    this.isPreludeInline = true
    this.writeQuery(wire)
    const backend = this.backend as Backend
    const barrier = backend.lastBarrier
    this.isCommitSent = this.needsCommit && barrier !== null && !MAY_COPY.test(String(this.text))
    if (this.isCommitSent) wire.query('commit')
    backend.lastBarrier = barrier
  }

  private writeQuery(wire: Wire): void {
    const inner = this.subject.open()
    this.inner = inner
    this.text = inner.text
    this.statement = inner.name
    if (this.preludeLeft === 0) this.name = inner.name
    let refusal: unknown
    try {
      if (inner.name) makeRoomFor(wire, inner.name, inner.text)
      const messages = this.subject.messages()
      if (messages) this.backend?.writeSynced(messages)
      else refusal = inner.submit(wire)
    } catch (error) {
      refusal = error
    }
    if (!refusal) return
    this.failure = { error: refusal }
    this.mute()
  }

  private onPreludeStatement(): void {
    if (--this.preludeLeft > 0) return
    this.name = this.statement
    this.isDeclined = this.prelude?.accepts?.(this.preludeRows ?? []) === false
    if (this.isDeclined) this.mute()
  }
}
