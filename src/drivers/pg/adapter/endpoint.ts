import type {
  ConnectionErrorCode,
  ControlConnection,
  Endpoint,
  Limits,
  Pool,
  PoolWatcher,
} from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { serverSelectorIn, startupOptionsOf } from '../../../base/options/inheritance.js'
import { PgControlConnection } from './control-connection.js'
import { connectionError } from './errors.js'
import type { PgModule } from './internals.js'
import { Lenders } from './lenders.js'
import type { Settings } from './login.js'
import { BackendPool, type PoolSource } from './pool.js'

const NO_LIMIT = Number.POSITIVE_INFINITY
const DEFAULT_MAX = 10
const DEFAULT_IDLE_TIMEOUT = 10_000
/** What a promoted replica takes from the primary, beside the password and `options`. */
const LOGIN = [
  'user',
  'database',
  'application_name',
  'statement_timeout',
  'lock_timeout',
  'idle_in_transaction_session_timeout',
] as const

export class PgEndpoint implements Endpoint, PoolSource {
  readonly address: Endpoint['address']
  readonly label: string
  readonly limits: Limits
  readonly borrowedPool = null
  readonly lenders = new Lenders()
  readonly settings: () => Settings
  private readonly promoted = new WeakMap<Endpoint, PgEndpoint>()

  constructor(
    current: () => Settings,
    readonly driver: PgModule,
  ) {
    const { host = '', port, database, max, connectionTimeoutMillis, idleTimeoutMillis } = current()
    // A node is known by its address, so that stays as it was.
    this.settings = () => ({ ...current(), host, port, database })
    this.address = { host, port: port ?? null, database: database ?? null }
    this.label = host.startsWith('/')
      ? `${host}/.s.PGSQL.${port}`
      : `${host.includes(':') ? `[${host}]` : host}:${port}`
    this.limits = {
      connections: Number(max) || DEFAULT_MAX,
      connectTimeout: Number(connectionTimeoutMillis) || NO_LIMIT,
      idleTimeout: idleTimeoutMillis === undefined ? DEFAULT_IDLE_TIMEOUT : Number(idleTimeoutMillis) || NO_LIMIT,
    }
  }

  openPool(watcher: PoolWatcher | null): Pool {
    return new BackendPool(this, watcher)
  }

  openControlConnection(onLost: () => void = ignore): ControlConnection {
    return new PgControlConnection(this.driver, this.settings(), onLost)
  }

  /** This address under the primary's login and session settings, for a replica that has been promoted. */
  withLoginOf(primary: Endpoint): Endpoint {
    const settings = (): Settings => {
      const [own, theirs] = [this.settings(), (primary as PgEndpoint).settings()]
      const options = startupOptionsOf(serverSelectorIn(own.options ?? ''), theirs.options)
      // A token may be valid for one host only, so the same user keeps the password that was given for this node.
      const { password } = own.user === theirs.user ? own : theirs
      return { ...own, ...Object.fromEntries(LOGIN.map((field) => [field, theirs[field]])), options, password }
    }
    const [own, wanted] = [this.settings(), settings()]
    if ([...LOGIN, 'options' as const].every((field) => (own[field] || null) === (wanted[field] || null))) return this
    if (!this.promoted.has(primary)) this.promoted.set(primary, new PgEndpoint(settings, this.driver))
    return this.promoted.get(primary) as PgEndpoint
  }

  connectionError(code: ConnectionErrorCode): Error {
    return connectionError(code)
  }

  async end(): Promise<void> {}
}
