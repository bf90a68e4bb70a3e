import { isConnectionLoss } from '../../base/driver/faults.js'
import type { ControlConnection, TextRow } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { ownApplicationName } from '../../base/options/application-name.js'
import { setImmediate } from '../../base/time.js'
import { connectionError } from './errors.js'
import { adapterOf, createClient, withChanges } from './installation.js'
import { type Client, handleOf, type Settings, settingsOf } from './internals.js'
import { runOwnQuery } from './own-query.js'
import { Sockets } from './sockets.js'
import { type DriverTarget, targetOf } from './target.js'

/** Overrides for every option of the user's that could see, change or time out our own statements. */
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

/** A one-connection client for probes and look-ups. The driver's attempt to reconnect counts as the connection's loss. */
export class PostgresJsControlConnection implements ControlConnection {
  readonly client: Client
  isAwaitingPassword = false
  private readonly target: DriverTarget
  private readonly sockets: Sockets
  private readonly pending = new Set<(error: unknown) => void>()
  private failure: { error: unknown } | null = null
  private hasDialled = false
  private canPrepare = true

  constructor(
    private readonly settings: Settings,
    private readonly onLost: () => void = ignore,
  ) {
    this.sockets = new Sockets(settings, 'control')
    const own = withChanges(settings, { pass: typeof settings.pass === 'function' ? this.password : settings.pass })
    this.client = createClient(own, {
      ...UNOBSERVED,
      ...adapterOf(own).controlSettings(own, this.sockets),
      connection: withOwnName(settings.connection),
      types: {},
      parsers: {},
      serializers: {},
      ...(this.sockets.canCreate && { socket: this.dial }),
      onclose: () => this.lose(),
    })
    this.target = targetOf(handleOf(this.client), settingsOf(this.client), false)
  }

  get closed(): boolean {
    return this.failure !== null
  }

  get hasLoggedIn(): boolean {
    return 'server_version' in this.parameters
  }

  /** What the server reported on connecting, as it would have to a connection of the application's. */
  get parameters(): Record<string, string> {
    return {
      ...this.target.settings.parameters,
      application_name: String(this.settings.connection.application_name ?? ''),
    }
  }

  run(text: string, values: string[] = [], prepare = false): Promise<TextRow[]> {
    if (this.failure) return Promise.reject(this.failure.error)
    return new Promise((resolve, reject) => {
      this.pending.add(reject)
      runOwnQuery(this.target, text, values, prepare)
        .finally(() => this.pending.delete(reject))
        .then(resolve, reject)
    })
  }

  async runOften(text: string): Promise<TextRow[]> {
    try {
      return await this.run(text, [], this.canPrepare)
    } catch (error) {
      if (!this.canPrepare || isConnectionLoss(error)) throw error
      this.canPrepare = false
      return this.run(text)
    }
  }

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

  private readonly password = async (...args: unknown[]): Promise<unknown> => {
    this.isAwaitingPassword = true
    try {
      return await (this.settings.pass as (...args: unknown[]) => unknown)(...args)
    } finally {
      this.isAwaitingPassword = false
    }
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

/** The driver sends an `application_name` unless the user has emptied it, perhaps for a pooler that refuses one. */
function withOwnName(parameters: Settings['connection']): Settings['connection'] {
  const { application_name: name } = parameters
  return name ? { ...parameters, application_name: ownApplicationName(name) } : parameters
}
