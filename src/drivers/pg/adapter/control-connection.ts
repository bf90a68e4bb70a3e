import { createHash } from 'node:crypto'
import type pg from 'pg'
import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { ControlConnection, TextRow } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { ownApplicationName } from '../../../base/options/application-name.js'
import { setImmediate } from '../../../base/time.js'
import { type OwnStatement, runOn } from './backend.js'
import { connectionError } from './errors.js'
import type { PgModule } from './internals.js'
import type { Settings } from './login.js'
import { SharedBackend } from './shared-backend.js'

/** Texts beyond these run unprepared. */
const MAX_PREPARED = 16

export class PgControlConnection implements ControlConnection {
  hasLoggedIn = false
  private readonly backend: SharedBackend
  private readonly names = new Map<string, string>()
  private isOpened = false
  private failure: { error: unknown } | null = null
  private canPrepare = true
  private passwordsAwaited = 0

  constructor(
    driver: PgModule,
    settings: Settings,
    private readonly onLost: () => void,
  ) {
    const { password, application_name, fallback_application_name } = settings
    this.backend = new SharedBackend(driver, {
      ...settings,
      ...(typeof password === 'function' && { password: this.watching(password) }),
      application_name: ownApplicationName(application_name || fallback_application_name),
      connectionTimeoutMillis: 0,
      query_timeout: 0,
    })
    this.backend.owner = { onIdle: ignore, onGone: (_, error) => error && this.lose(error) }
  }

  get closed(): boolean {
    return this.failure !== null
  }

  get isAwaitingPassword(): boolean {
    return this.passwordsAwaited > 0
  }

  get client(): pg.Client {
    this.open()
    return this.backend.client
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    return this.send({ text, values })
  }

  async runOften(text: string): Promise<TextRow[]> {
    if (!this.names.has(text) && this.names.size < MAX_PREPARED) this.names.set(text, nameFor(text))
    const name = this.canPrepare ? this.names.get(text) : undefined
    try {
      return await this.send({ text, name })
    } catch (error) {
      if (name === undefined || this.closed || isConnectionLoss(error)) throw error
      this.canPrepare = false
      return this.run(text)
    }
  }

  close(error: unknown = connectionError('CONNECTION_CLOSED')): void {
    if (this.failure) return
    const { backend } = this
    const saysGoodbye = this.hasLoggedIn && backend.isIdle && !backend.isGone
    this.failure = { error }
    backend.leave(error as Error, false)
    if (saysGoodbye) backend.client.end(ignore)
    // An idle connection gets a moment to tell the server that it is leaving.
    setImmediate(() => backend.wire.stream.destroy())
  }

  private watching(password: (...args: unknown[]) => string | Promise<string>): () => Promise<string> {
    return async (...args) => {
      this.passwordsAwaited++
      try {
        return await password.apply(this.backend.client, args)
      } finally {
        this.passwordsAwaited--
      }
    }
  }

  private open(): void {
    if (this.isOpened || this.closed) return
    this.isOpened = true
    this.backend.open().then(
      () => {
        this.hasLoggedIn = true
        this.backend.onDrain()
      },
      (error) => this.lose(error),
    )
    this.backend.wire.stream.unref?.()
  }

  private send(statement: OwnStatement): Promise<TextRow[]> {
    if (this.failure) return Promise.reject(this.failure.error)
    this.open()
    return runOn(this.backend, statement)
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
