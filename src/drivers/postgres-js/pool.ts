import type { Connection, OnLost, Pool, PoolWatcher, TextRow, Withdrawable } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { WatchedClient } from './adapter.js'
import { beginOn, reserveOn } from './held-connection.js'
import { adapterOf, createClient, withChanges } from './installation.js'
import { type Client, handleOf, type Settings, settingsOf } from './internals.js'
import { runOwnQuery } from './own-query.js'
import { type DriverTarget, targetOf } from './target.js'

/** The monitor decides when a node is back. The driver's own back-off would keep it idle for up to 20 s more. */
const MAX_BACKOFF_SECONDS = 0.25

/** How long idle connections get to say goodbye. A silent server never answers. */
const GOODBYE_SECONDS = 0.5

/** One driver client for one node. */
export class PostgresJsPool implements Pool {
  readonly survivesBrokenConnection: boolean
  readonly client: Client
  readonly target: DriverTarget
  readonly settings: Settings
  isEnded = false
  onEnded: () => void = ignore

  private constructor(
    private readonly watched: WatchedClient,
    readonly isBorrowed: boolean,
  ) {
    const { client } = watched
    this.client = client
    this.settings = settingsOf(client)
    this.survivesBrokenConnection = adapterOf(this.settings).survivesBrokenConnection
    this.target = targetOf(handleOf(client), this.settings, false, watched.intercept)
  }

  static borrow(client: Client): PostgresJsPool {
    return new PostgresJsPool({ client, destroy: ignore }, true)
  }

  static plain(settings: Settings): PostgresJsPool {
    return new PostgresJsPool({ client: createClient(settings), destroy: ignore }, false)
  }

  static watched(settings: Settings, watcher: PoolWatcher | null): PostgresJsPool {
    const backoff = (attempts: number): number => {
      const seconds = typeof settings.backoff === 'function' ? settings.backoff(attempts) : settings.backoff
      return Math.min(Number(seconds), MAX_BACKOFF_SECONDS)
    }
    const own = withChanges(settings, { backoff })
    return new PostgresJsPool(
      adapterOf(own).openWatched(own, watcher, (changes) => createClient(own, changes)),
      false,
    )
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    return runOwnQuery(this.target, text, values)
  }

  reserve(onLost: OnLost): Withdrawable<Connection> {
    return this.inTurn(() => reserveOn(this, 'reserve', onLost))
  }

  borrow(onLost: OnLost): Withdrawable<Connection> {
    return this.inTurn(() => reserveOn(this, 'borrow', onLost))
  }

  begin(mode: string, body: (connection: Connection) => Promise<unknown>, onLost: OnLost): Withdrawable<unknown> {
    return this.inTurn(() => beginOn(this, mode, body, onLost))
  }

  async end(politely: boolean): Promise<void> {
    this.isEnded = true
    this.onEnded()
    const ended = this.client.end({ timeout: politely ? GOODBYE_SECONDS : 0 }).catch(ignore)
    if (!politely) this.watched.destroy()
    await ended
    this.watched.destroy()
  }

  private inTurn<T>(start: () => Withdrawable<T>): Withdrawable<T> {
    return this.target.queue ? this.target.queue.request(start) : start()
  }
}
