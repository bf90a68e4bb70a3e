import { ignore } from '../../base/errors.js'
import { setImmediate } from '../../base/time.js'
import { adapterOf, installationOf } from './installation.js'
import type { CopyStream, Query, Settings } from './internals.js'

const forever = (): Promise<never> => new Promise(ignore)

/** Passes the rows of a cursor or a `forEach` to the caller, from the current attempt only. */
export class RowGate {
  delivered = false
  private current: Query | null = null
  private failed = false
  private stopWaiting: (value: unknown) => void = ignore
  private thrown: { error: unknown } | null = null
  private batchInHand: Promise<unknown> | null = null

  constructor(
    private readonly query: Query,
    private readonly settings: Settings,
    private readonly enter: <T>(callback: () => T) => T,
    private readonly onFirstRows: () => void,
  ) {}

  open(attempt: Query): void {
    const { query } = this
    this.current = attempt
    // A cursor's iterator takes an inactive query for a finished one.
    query.active = true
    if (query.forEachFn) attempt.forEachFn = (row, result) => this.pass(attempt, () => query.forEachFn?.(row, result))
    if (query.cursorFn) attempt.cursorFn = (rows) => this.passBatch(attempt, rows)
  }

  close(attempt: Query): void {
    if (this.current === attempt) this.current = null
  }

  threw(error: unknown): boolean {
    return this.thrown !== null && this.thrown.error === error
  }

  /** The caller has been given an error, and gets no more rows. */
  fail(error: unknown): void {
    this.failed = true
    // An iterator that has thrown never asks for the next batch, and the cursor would stay open.
    this.stopWaiting(undefined)
    if (this.batchInHand) adapterOf(this.settings).failIterator(this.query, error, this.batchInHand)
  }

  private pass(attempt: Query, callback: () => unknown): unknown {
    if (attempt !== this.current || this.failed) return undefined
    if (!this.delivered) this.onFirstRows()
    this.delivered = true
    try {
      return this.enter(callback)
    } catch (error) {
      this.thrown = { error }
      throw error
    }
  }

  // The driver writes to the socket when this settles. On a closed connection that crashes version 3.
  private passBatch(attempt: Query, rows: unknown): Promise<unknown> {
    adapterOf(this.settings).repairResult?.(rows)
    const batch = Promise.resolve(this.pass(attempt, () => this.query.cursorFn?.(rows)))
    this.batchInHand = batch
    const taken = new Promise((resolve, reject) => {
      this.stopWaiting = resolve
      batch.then(resolve, reject)
    })
    return taken.then(
      (next) => {
        if (attempt !== this.current) return forever()
        return this.failed ? installationOf(this.settings).CLOSE : next
      },
      (error) => {
        this.thrown = { error }
        return attempt === this.current ? Promise.reject(error) : forever()
      },
    )
  }
}

export function isStream(value: unknown): value is CopyStream {
  return typeof value === 'object' && value !== null && 'pipe' in value
}

/** Calls back, ahead of the caller's own listeners, where the stream shows that the connection is done with the COPY. */
export function watchStream(stream: CopyStream, settings: Settings, onOver: () => void): void {
  stream.prependOnceListener('finish', onOver)
  stream.prependOnceListener('end', onOver)
  adapterOf(settings).onStreamClosed(stream, onOver)
}

/** The error of a COPY that fails early comes in one packet with its stream, before the caller can listen for it. */
export function postponeErrors(stream: CopyStream): void {
  const destroy = stream._destroy.bind(stream)
  stream._destroy = (cause, done) => destroy(cause, (error) => (error ? setImmediate(done, error) : done()))
}

/** Ends a stream that no caller will get. Left open it holds its connection, and its error would be uncaught. */
export function discardStream(stream: CopyStream): void {
  stream.on('error', ignore)
  stream.destroy(new Error('The caller gave up this COPY'))
}

/** Holds back the 'finish' of a COPY FROM. `onWritten` gets the function that lets it through. */
export function delayFinish(stream: CopyStream, onWritten: (finish: () => void) => void): void {
  if (!('write' in stream)) return
  const final = stream._final.bind(stream)
  stream._final = (done) => final((error) => (error ? done(error) : onWritten(done)))
}
