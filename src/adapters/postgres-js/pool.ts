import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
import { type Channel, type Client, channelOf, handleOf, type Settings, settingsOf } from './internals.js'
import { createClient } from './settings.js'
import { Sockets } from './sockets.js'
import { surviveLostTypeQueries } from './type-query.js'

/** The monitor decides when a node is back. The driver's own back-off would keep it idle for up to 20 s more. */
const MAX_BACKOFF_SECONDS = 0.25

/** How long idle connections get to say goodbye. A silent server never answers. */
const GOODBYE_SECONDS = 0.5

export interface PoolWatcher {
  /** The pool has no connection, and an attempt to open one failed. */
  onUnreachable(): void
}

/** One driver client for one node. */
export class Pool {
  /** Whether the driver can go on using a pool after a connection broke under a query. Version 3 cannot. */
  static get survivesBrokenConnection(): boolean {
    return dialect().major === 4
  }

  readonly channel: Channel
  readonly settings: Settings
  /** Queries and leases that have not ended. */
  users = 0

  private constructor(
    readonly client: Client,
    private readonly sockets: Sockets | null,
    /** Whether the user made the client, and may still be using it directly. */
    readonly borrowed: boolean,
  ) {
    this.settings = settingsOf(client)
    this.channel = channelOf(handleOf(client), this.settings, false)
  }

  static borrow(client: Client): Pool {
    return new Pool(client, null, true)
  }

  static plain(settings: Settings): Pool {
    return new Pool(createClient(settings), null, false)
  }

  static watched(settings: Settings, watcher?: PoolWatcher): Pool {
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
    return new Pool(client, sockets, false)
  }

  /** Closes every connection, also under a running query. `politely` lets idle ones tell the server first. */
  async end(politely: boolean): Promise<void> {
    const ended = this.client.end({ timeout: politely ? GOODBYE_SECONDS : 0 }).catch(ignore)
    if (!politely) this.sockets?.destroy()
    await ended
    this.sockets?.destroy()
  }
}
