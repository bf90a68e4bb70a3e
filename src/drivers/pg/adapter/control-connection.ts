import { createHash } from 'node:crypto'
import type pg from 'pg'
import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { ControlConnection, TextRow } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { setImmediate } from '../../../base/time.js'
import { asConnectFailure, asLoss, connectionError } from './errors.js'
import { internalsOf, type ParameterStatus } from './internals.js'
import { createClient, type Settings } from './login.js'
import { ownQuery, rowsOf } from './text-rows.js'

/** Texts beyond these run unprepared. */
const MAX_PREPARED = 16

export class PgControlConnection implements ControlConnection {
  private readonly native: pg.Client
  private readonly pending = new Set<(error: unknown) => void>()
  private readonly names = new Map<string, string>()
  /** Settles when the client is free for the next statement. Null until it is first used. */
  private turn: Promise<unknown> | null = null
  private failure: { error: unknown } | null = null
  private canPrepare = true
  private passwordsAwaited = 0

  constructor(
    settings: Settings,
    onParameter: (message: ParameterStatus) => void,
    private readonly onLost: () => void,
  ) {
    const { password } = settings
    const watched = typeof password === 'function' ? { password: this.watching(password) } : {}
    this.native = createClient(settings, { connectionTimeoutMillis: 0, ...watched })
    this.native.on('error', (error) => this.lose(asLoss(error)))
    internalsOf(this.native).connection.on('parameterStatus', onParameter)
  }

  get closed(): boolean {
    return this.failure !== null
  }

  get isAwaitingPassword(): boolean {
    return this.passwordsAwaited > 0
  }

  get hasLoggedIn(): boolean {
    return internalsOf(this.native)._connected
  }

  get client(): pg.Client {
    if (!this.closed) this.turn ??= this.connect()
    return this.native
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    return this.enqueue(ownQuery(text, values))
  }

  async runOften(text: string): Promise<TextRow[]> {
    if (!this.names.has(text) && this.names.size < MAX_PREPARED) this.names.set(text, nameFor(text))
    const name = this.canPrepare ? this.names.get(text) : undefined
    if (name === undefined) return this.run(text)
    try {
      return await this.enqueue({ ...ownQuery(text), name })
    } catch (error) {
      if (this.closed || isConnectionLoss(error)) throw error
      this.canPrepare = false
      return this.run(text)
    }
  }

  close(error: unknown = connectionError('CONNECTION_CLOSED')): void {
    if (this.failure) return
    const { connection } = internalsOf(this.native)
    const isIdle = this.pending.size === 0 && this.hasLoggedIn
    this.failure = { error }
    for (const reject of this.pending) reject(error)
    this.pending.clear()
    if (isIdle) this.native.end(ignore)
    // An idle connection gets a moment to tell the server that it is leaving.
    setImmediate(() => connection.stream.destroy())
  }

  private watching(password: (...args: unknown[]) => string | Promise<string>): () => Promise<string> {
    return async (...args) => {
      this.passwordsAwaited++
      try {
        return await password.apply(this.native, args)
      } finally {
        this.passwordsAwaited--
      }
    }
  }

  private connect(): Promise<unknown> {
    const { connection } = internalsOf(this.native)
    const connected = this.native.connect().catch((error) => this.lose(asConnectFailure(error)))
    connection.stream.unref?.()
    return connected
  }

  private enqueue(query: pg.QueryArrayConfig): Promise<TextRow[]> {
    if (this.failure) return Promise.reject(this.failure.error)
    const { client } = this
    return new Promise((resolve, reject) => {
      this.pending.add(reject)
      this.turn = (this.turn as Promise<unknown>)
        .then(async () => this.closed || resolve(rowsOf(await client.query(query))))
        .catch(reject)
        .finally(() => this.pending.delete(reject))
    })
  }

  private lose(error: Error): void {
    if (this.failure) return
    this.close(error)
    this.onLost()
  }
}

/** Behind a transaction pooler other clients meet the name, so it must never stand for another text. */
function nameFor(text: string): string {
  return `resolver_${createHash('sha256').update(text).digest('hex').slice(0, 24)}`
}
