import { isDeepStrictEqual } from 'node:util'
import type { ConnectionErrorCode, ControlConnection, Endpoint, Limits, PoolWatcher } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { serverSelectorIn, startupOptionsOf } from '../../base/options/inheritance.js'
import { addressOf, type NodeSettings } from './config.js'
import { PostgresJsControlConnection } from './control-connection.js'
import { connectionError } from './errors.js'
import { withChanges } from './installation.js'
import type { Settings } from './internals.js'
import { PostgresJsPool } from './pool.js'

/** Called for each pool as it opens. */
type OnPool = (pool: PostgresJsPool, endpoint: PostgresJsEndpoint) => void

const milliseconds = (seconds: unknown): number =>
  Number(typeof seconds === 'function' ? seconds() : seconds) * 1000 || Number.POSITIVE_INFINITY

export function limitsOf(settings: Settings): Limits {
  return {
    connections: Number(settings.max),
    connectTimeout: milliseconds(settings.connect_timeout),
    idleTimeout: milliseconds(settings.idle_timeout),
  }
}

export class PostgresJsEndpoint implements Endpoint {
  readonly settings: Settings
  readonly address: Endpoint['address']
  readonly label: string
  readonly limits: Limits
  /** The latest control connection, which knows the server's parameters before any pool does. */
  control: PostgresJsControlConnection | null = null
  private borrowed: PostgresJsPool | null = null
  private readonly promoted = new WeakMap<Endpoint, PostgresJsEndpoint>()

  constructor(
    private readonly node: NodeSettings,
    private readonly onPool: OnPool,
  ) {
    const { settings } = node
    this.settings = settings
    this.address = {
      host: settings.path || String(settings.host[0]),
      port: settings.port[0] ?? null,
      database: settings.database,
    }
    this.label = addressOf(settings)
    this.limits = limitsOf(settings)
  }

  get borrowedPool(): PostgresJsPool | null {
    const { existing } = this.node
    if (existing?.usable) this.borrowed ??= this.announce(PostgresJsPool.borrow(existing.client))
    return this.borrowed
  }

  openPool(watcher: PoolWatcher | null): PostgresJsPool {
    return this.announce(watcher ? PostgresJsPool.watched(this.settings, watcher) : PostgresJsPool.plain(this.settings))
  }

  openControlConnection(onLost?: () => void): ControlConnection {
    this.control = new PostgresJsControlConnection(this.settings, onLost)
    return this.control
  }

  /** This address under the primary's login and session settings, for a replica that has been promoted. */
  withLoginOf(primary: Endpoint): Endpoint {
    const known = this.promoted.get(primary)
    if (known) return known
    const { user, pass, database, connection } = (primary as PostgresJsEndpoint).settings
    const own = this.settings
    const options = startupOptionsOf(serverSelectorIn(String(own.connection.options ?? '')), connection.options)
    const login = { user, database, connection: { ...connection, options } }
    const ownLogin = {
      user: own.user,
      database: own.database,
      connection: { ...own.connection, options: own.connection.options || undefined },
    }
    if (primary === this || isDeepStrictEqual(login, ownLogin)) return this
    // A token may be valid for one host only, so the same user keeps the password that was given for this node.
    const settings = withChanges(own, { ...login, pass: user === own.user ? own.pass : pass })
    const existing = this.node.existing && { ...this.node.existing, usable: false }
    const endpoint = new PostgresJsEndpoint({ ...this.node, settings, existing }, this.onPool)
    this.promoted.set(primary, endpoint)
    return endpoint
  }

  connectionError(code: ConnectionErrorCode): Error {
    return connectionError(code, this.settings)
  }

  async end(timeout: number | undefined): Promise<void> {
    await this.node.existing?.client.end(timeout === undefined ? {} : { timeout }).catch(ignore)
  }

  private announce(pool: PostgresJsPool): PostgresJsPool {
    this.onPool(pool, this)
    return pool
  }
}
