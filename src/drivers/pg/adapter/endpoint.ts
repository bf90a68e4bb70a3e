import type {
  ConnectionErrorCode,
  ControlConnection,
  Endpoint,
  Limits,
  Pool,
  PoolWatcher,
} from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { PgControlConnection } from './control-connection.js'
import { connectionError } from './errors.js'
import type { ParameterStatus, PgModule } from './internals.js'
import type { Settings } from './login.js'
import { BackendPool, type PoolSource } from './pool.js'

const NO_LIMIT = Number.POSITIVE_INFINITY
const DEFAULT_MAX = 10
const DEFAULT_IDLE_TIMEOUT = 10_000

export class PgEndpoint implements Endpoint, PoolSource {
  readonly address: Endpoint['address']
  readonly label: string
  readonly limits: Limits
  readonly borrowedPool = null
  /** What the server said about itself at the latest login. */
  readonly parameters = new Map<string, ParameterStatus>()
  readonly settings: () => Settings

  constructor(
    current: () => Settings,
    readonly pg?: PgModule,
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

  readonly onParameter = (message: ParameterStatus): void => void this.parameters.set(message.parameterName, message)

  openPool(watcher: PoolWatcher | null): Pool {
    return new BackendPool(this, watcher)
  }

  openControlConnection(onLost: () => void = ignore): ControlConnection {
    return new PgControlConnection(this.settings(), this.onParameter, onLost)
  }

  connectionError(code: ConnectionErrorCode): Error {
    return connectionError(code)
  }

  async end(): Promise<void> {}
}
