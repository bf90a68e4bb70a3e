import type { WriteLogStatus } from '../../base/telemetry/events.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import { clearTimeout, later, NEVER, nextTurn, now } from '../../base/time.js'
import type { OperationTime } from '../session.js'
import { Checkpoints } from './checkpoints.js'
import {
  ALL_TABLES,
  DDL,
  type Entry,
  EVERYTHING_MARKS,
  EXPIRY,
  type FieldEdit,
  type LogRequest,
  type Mark,
  newestOf,
  parseField,
} from './format.js'
import type { RedisConnection } from './redis.js'

// Times are in milliseconds, and stamps in microseconds.

const RETRY_INTERVAL = 400
/** After an outage or in a new log, reads do not rely on the log for this long, so that writers can reconnect first. */
const GRACE = 1000
/** While the client is in use it calls at least this often, so that it can date other processes' writes. */
const HEARTBEAT = 1000
const IDLE_AFTER = 30_000
/** A call has about this many fields and marks at most. */
const MAX_BATCH = 1000
/** Outages that follow each other within this time get one warning. */
const WARNING_GAP = 10_000

export interface Reply {
  entriesIn(field: string): readonly Entry[]
  /** Writes up to this stamp may have changed any table, or may be missing from the log. */
  readonly everything: number
  /** The point in this client's history by which the writes up to a stamp had committed, if they have by now. */
  timeOf(stamp: number): OperationTime
}

/** The reads and edits of one turn of the event loop, which share a round trip. */
export class Batch {
  readonly edits: Record<string, FieldEdit> = {}
  readonly reads = new Set([ALL_TABLES, DDL])
  size = 0

  read(fields: readonly string[]): void {
    for (const field of fields) this.reads.add(field)
    this.size += fields.length
  }

  stamp(marks: readonly Mark[]): void {
    for (const [field, label] of marks) this.editOf(field).stamp.push(label)
  }

  open(id: string, marks: readonly Mark[]): void {
    for (const [field, label] of marks) this.editOf(field).open[`${id}:${label}`] = 1
  }

  close(id: string, marks: readonly Mark[]): void {
    for (const [field] of marks) this.editOf(field).close[id] = 1
  }

  private editOf(field: string): FieldEdit {
    this.size++
    this.edits[field] ??= { stamp: [], open: {}, close: {} }
    return this.edits[field]
  }
}

export interface ChannelParts {
  readonly connection: RedisConnection
  readonly telemetry: Telemetry
  /** The log's key. Null until a server has said which cluster and database this is. */
  key(): string | null
  nextTick(): number
  /** Called when another process may have run DDL. */
  onDdl(): void
}

/** Sends batches to the log, and keeps track of whether the log can be believed. */
export class LogChannel {
  status: WriteLogStatus = { state: 'connecting', error: null, failures: 0 }
  private readonly madeAt = now()
  private readonly inFlight = new Set<Promise<unknown>>()
  private next: { readonly batch: Batch; readonly reply: Promise<Reply | null> } | null = null
  private log: { readonly epoch: number; readonly checkpoints: Checkpoints; ddl: number; gapUntil: number } | null =
    null
  private hasUnannouncedWrite = false
  private hasFoundGarbage = false
  private timer: NodeJS.Timeout | null = null
  private usedAt = NEVER
  private answeredAt = NEVER
  private troubleAt = NEVER
  private isClosed = false

  constructor(private readonly parts: ChannelParts) {}

  /** While this is false, queries do not wait for Redis. */
  get isUsable(): boolean {
    return this.status.state !== 'down' && !this.isClosed
  }

  /** Adds to a call that has not been sent yet. Resolves to null if that call fails, and never rejects. */
  send(fill: (batch: Batch) => void): Promise<Reply | null> {
    this.usedAt = now()
    return this.isUsable ? this.enqueue(fill) : Promise.resolve(null)
  }

  /** Has the next call that gets through tell all processes that anything may have changed. */
  noteUnannouncedWrite(): void {
    this.hasUnannouncedWrite = true
    if (this.isUsable) void this.enqueue(() => {})
  }

  async close(): Promise<void> {
    this.isClosed = true
    if (this.timer) clearTimeout(this.timer)
    await Promise.all(this.inFlight)
    // A short job may end before the next retry, and nobody else would then learn of its write.
    if (this.hasUnannouncedWrite) await this.exchange(new Batch())
    await this.parts.connection.close()
  }

  private enqueue(fill: (batch: Batch) => void): Promise<Reply | null> {
    if (this.next === null || this.next.batch.size >= MAX_BATCH) {
      const batch = new Batch()
      // A batch serves many queries, so it must not show up in the trace of whichever came first.
      const reply = this.parts.telemetry.apart(() => this.sendNextTurn(batch))
      void reply.then(() => this.inFlight.delete(reply))
      this.inFlight.add(reply)
      this.next = { batch, reply }
    }
    fill(this.next.batch)
    return this.next.reply
  }

  private async sendNextTurn(batch: Batch): Promise<Reply | null> {
    await nextTurn()
    if (this.next?.batch === batch) this.next = null
    const reply = await this.exchange(batch)
    if (!this.isClosed) this.timer ??= later(RETRY_INTERVAL, this.keepInTouch)
    return reply
  }

  /** Retries while Redis is down, sends the heartbeat, and lets go of the connection once the client is idle. */
  private readonly keepInTouch = (): void => {
    const time = now()
    const isDown = this.status.state === 'down'
    this.timer = null
    if (this.inFlight.size > 0) return
    if (!isDown && time - this.usedAt > IDLE_AFTER) this.parts.connection.disconnect()
    else if (isDown || time - this.answeredAt > HEARTBEAT - RETRY_INTERVAL) void this.enqueue(() => {})
    else this.timer = later(RETRY_INTERVAL, this.keepInTouch)
  }

  private async exchange(batch: Batch): Promise<Reply | null> {
    const { connection } = this.parts
    const key = this.parts.key()
    if (key === null) return null
    const { hasUnannouncedWrite } = this
    if (hasUnannouncedWrite) batch.stamp([...EVERYTHING_MARKS, [DDL, '']])
    const request: LogRequest = { reset: this.hasFoundGarbage, edits: batch.edits, reads: [...batch.reads] }
    this.hasUnannouncedWrite = false
    this.hasFoundGarbage = false
    try {
      const reply = this.accept(request.reads, await connection.run(key, request))
      if (this.hasUnannouncedWrite) this.noteUnannouncedWrite()
      return reply
    } catch (error) {
      this.hasUnannouncedWrite ||= hasUnannouncedWrite
      this.noteTrouble('down', connection.describe(error))
      return null
    }
  }

  private accept(fields: readonly string[], raw: unknown): Reply {
    const [epochText, clockText, values] = raw as [unknown, unknown, unknown[]]
    const [epoch, clock, time] = [Number(String(epochText)), Number(String(clockText)), now()]
    const entries = new Map(fields.map((field, index) => [field, parseField(values[index], clock)]))
    if (!Number.isSafeInteger(epoch + clock) || [...entries.values()].includes(null)) {
      this.hasFoundGarbage = true
      throw new Error('the log held data that is not ours, and is being emptied')
    }
    const entriesIn = (field: string): readonly Entry[] => entries.get(field) ?? []
    const ddl = newestOf(entriesIn(DDL))
    const wasDown = this.status.state === 'down'

    let { log } = this
    if (log === null) {
      // Writes from well before this client was made need no checkpoint: all its reads see those.
      const startedAt = clock - (time - this.madeAt + GRACE) * 1000
      log = { epoch, checkpoints: new Checkpoints(startedAt), ddl: Math.min(ddl, startedAt), gapUntil: 0 }
    } else if (log.epoch !== epoch) {
      log = { epoch, checkpoints: new Checkpoints(null), ddl: NEVER, gapUntil: 0 }
      if (!wasDown && time - this.answeredAt < EXPIRY / 2)
        this.noteTrouble('up', 'it was emptied, evicted or restarted')
    }
    this.log = log
    log.gapUntil = Math.max(log.gapUntil, (wasDown ? clock : epoch) + GRACE * 1000)
    log.checkpoints.add(clock, { tick: this.parts.nextTick(), at: time, writer: null })
    if (ddl > log.ddl) this.parts.onDdl()
    log.ddl = Math.max(log.ddl, ddl)

    this.answeredAt = time
    if (this.status.state !== 'up') this.status = { ...this.status, state: 'up', error: null }
    if (wasDown) this.parts.telemetry.log('info', { event: 'write-log' }, 'the write log is back')
    const { checkpoints, gapUntil } = log
    const everything = Math.max(gapUntil, newestOf(entriesIn(ALL_TABLES)))
    return { entriesIn, everything, timeOf: (stamp) => checkpoints.timeOf(stamp) }
  }

  private noteTrouble(state: 'up' | 'down', cause: string): void {
    if (this.isClosed) return
    const { telemetry } = this.parts
    const isNew = this.status.state !== 'down'
    this.status = { state, error: state === 'down' ? cause : null, failures: this.status.failures + (isNew ? 1 : 0) }
    if (isNew && now() - this.troubleAt > WARNING_GAP) {
      const message = `the write log in Redis cannot be relied on: ${cause}. Until it can, each read asks the primary how far a replica must be, and fewer reads use replicas.`
      telemetry.warn('write-log', message)
    }
    this.troubleAt = now()
  }
}
