import type { Connection, OnLost, Pool, PoolWatcher, TextRow, Withdrawable } from '../../driver/port.js'
import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
import { beginOn, reserveOn } from './held-connection.js'
import { type Client, type DriverTarget, handleOf, type Settings, settingsOf, targetOf } from './internals.js'
import { runOwnQuery } from './own-query.js'
import { createClient } from './settings.js'
import { Sockets } from './sockets.js'
import { surviveLostTypeQueries } from './type-query.js'

/** The monitor decides when a node is back. The driver's own back-off would keep it idle for up to 20 s more. */
const MAX_BACKOFF_SECONDS = 0.25

/** How long idle connections get to say goodbye. A silent server never answers. */
const GOODBYE_SECONDS = 0.5

/** One driver client for one node. */
export class PostgresJsPool implements Pool {
  readonly survivesBrokenConnection = dialect().major === 4
  readonly target: DriverTarget
  readonly settings: Settings
  isEnded = false
  onEnded: () => void = ignore

  private constructor(
    readonly client: Client,
    private readonly sockets: Sockets | null,
    readonly isBorrowed: boolean,
  ) {
    this.settings = settingsOf(client)
    this.target = targetOf(handleOf(client), this.settings, false)
  }

  static borrow(client: Client): PostgresJsPool {
    return new PostgresJsPool(client, null, true)
  }

  static plain(settings: Settings): PostgresJsPool {
    return new PostgresJsPool(createClient(settings), null, false)
  }

  static watched(settings: Settings, watcher?: PoolWatcher): PostgresJsPool {
    const isVersion3 = dialect().major === 3
    if (isVersion3) surviveLostTypeQueries()
    const sockets = isVersion3 ? new Sockets(settings, true) : null
    const backoff = (attempts: number): number => {
      // Version 4 keeps retrying a full server for `connect_timeout`, and this call is the only sign of it.
      if (!isVersion3 && client.stats.connections === 0) queueMicrotask(() => watcher?.onUnreachable())
      const seconds = typeof settings.backoff === 'function' ? settings.backoff(attempts) : settings.backoff
      return Math.min(Number(seconds), MAX_BACKOFF_SECONDS)
    }
    const client = createClient(settings, sockets ? { backoff, socket: sockets.create } : { backoff })
    return new PostgresJsPool(client, sockets, false)
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    return runOwnQuery(this.target, text, values)
  }

  reserve(onLost: OnLost): Withdrawable<Connection> {
    return reserveOn(this, onLost)
  }

  begin(mode: string, body: (connection: Connection) => Promise<unknown>, onLost: OnLost): Withdrawable<unknown> {
    return beginOn(this, mode, body, onLost)
  }

  async end(politely: boolean): Promise<void> {
    this.isEnded = true
    this.onEnded()
    const ended = this.client.end({ timeout: politely ? GOODBYE_SECONDS : 0 }).catch(ignore)
    if (!politely) this.sockets?.destroy()
    await ended
    this.sockets?.destroy()
  }
}
