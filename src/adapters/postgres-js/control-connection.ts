import { connectionError, isConnectionLoss } from '../../driver/faults.js'
import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
import { type Channel, type Client, channelOf, handleOf, type Settings, settingsOf } from './internals.js'
import { closeGap } from './rows.js'
import { createClient } from './settings.js'
import { Sockets } from './sockets.js'

/** Values as the server prints them, so that no parser or transform of the user's is involved. */
export type TextRow = (string | null)[]

/** Everything of the user's that could see, change or time out the resolver's own statements. */
const UNOBSERVED = {
  max: 1,
  min: 0,
  debug: false,
  fetch_types: false,
  eager_types: false,
  shared_types: undefined,
  no_subscribe: true,
  target_session_attrs: null,
  idle_timeout: null,
  max_lifetime: null,
  connect_timeout: 0,
  query_timeout: 0,
  queue_timeout: 0,
  unref_sockets: false,
  backoff: 0,
  onnotice: ignore,
  onnotify: undefined,
  onparameter: undefined,
  transform: { column: {}, value: {}, row: {} },
}

/** Version 4 retries a full server until its time is up, and keeps the error to itself. Here the time is always up. */
function withoutPatience(settings: Settings): Partial<Settings> {
  if (dialect().major === 3) return {}
  return { connect_timeout: -1, timers: { ...(settings.timers as object), setTimeout: () => null } }
}

const PREPARED = { prepare: true, simple: false }

/** Version 3 remembers the text array of every query that failed. Our texts are few, so they are reused. */
const MAX_INTERNED_TEXTS = 64
const interned = new Map<string, readonly string[]>()

/**
 * One connection for the resolver's own statements. It never keeps the process alive and never reconnects,
 * so all its answers come from one session.
 */
export class ControlConnection {
  readonly client: Client
  private readonly channel: Channel
  private readonly sockets: Sockets
  private readonly pending = new Set<(error: unknown) => void>()
  private failure: { error: unknown } | null = null
  private hasDialled = false
  private canPrepare = true

  constructor(
    private readonly settings: Settings,
    private readonly onLost: () => void = ignore,
  ) {
    this.sockets = new Sockets(settings, false)
    this.client = createClient(settings, {
      ...UNOBSERVED,
      ...withoutPatience(settings),
      types: {},
      parsers: {},
      serializers: {},
      socket: this.dial,
      onclose: () => this.lose(),
    })
    this.channel = channelOf(handleOf(this.client), settingsOf(this.client), false)
  }

  get closed(): boolean {
    return this.failure !== null
  }

  /** What the server reported about itself on connecting. */
  get parameters(): Record<string, string> {
    return this.channel.settings.parameters
  }

  /** Runs unprepared, which every pooler allows. Of several statements, each that returns rows adds them. */
  query(text: string, values: string[] = [], options: object = {}): Promise<TextRow[]> {
    if (this.failure) return Promise.reject(this.failure.error)
    return new Promise((resolve, reject) => {
      const query = handleOf(this.client).unsafe(text, values, options)
      if (!interned.has(text) && interned.size < MAX_INTERNED_TEXTS) interned.set(text, query.strings)
      // Handing the query straight to the pool keeps it off the driver's diagnostics channel.
      Object.assign(query, { executed: true, isRaw: true, strings: interned.get(text) ?? query.strings })
      query.resolve = (result) => {
        this.pending.delete(reject)
        resolve(decode(result as unknown[]))
      }
      query.reject = (error) => {
        this.pending.delete(reject)
        reject(error)
      }
      this.pending.add(reject)
      this.channel.handler(query)
    })
  }

  /** For a read that is sent many times a second. It is prepared unless the user's `prepare` or a pooler forbids it. */
  async queryOften(text: string): Promise<TextRow[]> {
    try {
      return await this.query(text, [], this.canPrepare ? PREPARED : {})
    } catch (error) {
      if (!this.canPrepare || isConnectionLoss(error)) throw error
      this.canPrepare = false
      return this.query(text)
    }
  }

  /** Rejects whatever is pending with `error`. */
  close(error: unknown = connectionError('CONNECTION_CLOSED', this.settings)): void {
    if (this.failure) return
    this.failure = { error }
    const wasIdle = this.pending.size === 0
    for (const reject of this.pending) reject(error)
    this.pending.clear()
    this.client.end({ timeout: 0 }).catch(ignore)
    // An idle connection gets a moment to tell the server that it is leaving.
    if (wasIdle) setImmediate(() => this.sockets.destroy())
    else this.sockets.destroy()
  }

  private readonly dial: Sockets['create'] = (settings, ...address) => {
    if (this.hasDialled) this.lose()
    if (this.failure) return Promise.reject(this.failure.error)
    this.hasDialled = true
    return this.sockets.create(settings, ...address)
  }

  private lose(): void {
    if (this.failure) return
    this.close()
    this.onLost()
  }
}

function decode(result: unknown[]): TextRow[] {
  closeGap(result)
  const isSeveral = Array.isArray(result[0]) && 'command' in result[0]
  const rows = (isSeveral ? result.flat() : result) as (Buffer | null)[][]
  return rows.map((row) => row.map((value) => value?.toString() ?? null))
}
