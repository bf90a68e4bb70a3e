import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { PoolWatcher, TextRow, Withdrawable } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import {
  blankQuery,
  type Client,
  type Handle,
  handleOf,
  onOptionCalled,
  type PooledConnection,
  type Query,
  settingsOf,
} from '../internals.js'
import { createOwnQuery } from '../own-query.js'
import { type DriverTarget, type Interceptor, targetOf } from '../target.js'

/** Queries that a connection has queued behind its identification. */
export const waitingForIdentification = new WeakSet<Query>()

/**
 * The driver says when a connection has opened, but shows it only to a query that is placed on it. So queries are
 * watched while there is a connection that none has been placed on, and while they wait for one.
 */
export class ConnectionIdentifier {
  private readonly target: DriverTarget
  private readonly seen = new Set<number>()
  private unseen = 0

  constructor(
    private readonly client: Client,
    private readonly watcher: PoolWatcher,
  ) {
    const settings = settingsOf(client)
    this.target = targetOf(handleOf(client), settings, false, this.intercept)
    // The lifetime is asked for once, as each connection opens.
    onOptionCalled(settings, 'max_lifetime', () => this.onOpen())
    onOptionCalled(settings, 'onclose', (id) => this.seen.delete(id as number) || this.unseen--)
    this.identifyHeldConnections()
  }

  readonly intercept: Interceptor = (query, handler) => {
    const isWatched = this.unseen > 0
    if (isWatched) this.watch(query)
    handler(query)
    if (!isWatched && query.connection === undefined) this.watch(query)
  }

  private watch(query: Query): void {
    onPlaced(query, (connection) => {
      if (!this.isNew(connection)) return
      waitingForIdentification.add(query)
      this.identify(connection, () => waitingForIdentification.delete(query))
    })
  }

  private isNew({ id }: PooledConnection): boolean {
    if (this.seen.has(id)) return false
    this.seen.add(id)
    this.unseen--
    return true
  }

  private identify(connection: PooledConnection, then: () => void): void {
    const report = (row: TextRow | null): void => {
      this.watcher.onConnection(row, connection.backend.pid)
      then()
    }
    const onError = (error: unknown): unknown => isConnectionLoss(error) || report(null)
    this.sendOn(connection, this.watcher.identification(), ([row]) => report(row ?? null), onError)
  }

  /** Nothing is written behind the statement until it has answered. */
  private sendOn(
    connection: PooledConnection,
    text: string,
    onRows: (rows: TextRow[]) => void,
    onError: (error: unknown) => void,
  ): void {
    const query = Object.assign(createOwnQuery(this.target, text, onRows, onError), { alone: true })
    connection.simple(query, String(query.strings[0]))
  }

  /** A connection that no query needed would have every query watched. An empty query on each idle connection finds it. */
  private onOpen(): void {
    this.unseen++
    void Promise.resolve().then(() => {
      const { idle, waiting } = this.client.stats
      for (let left = waiting === 0 ? idle : 0; left > 0 && this.unseen > 0; left--)
        this.target.direct(createOwnQuery(this.target, '', ignore))
    })
  }

  private identifyHeldConnections(): void {
    const client = handleOf(this.client)
    const reserve = client.reserve as () => Withdrawable<Handle>
    const begin = client.begin as (mode: string, body: (handle: Handle) => unknown) => Promise<unknown>
    client.reserve = () => {
      const reserving = reserve()
      const identified = reserving.then(async (handle) => {
        if (this.unseen > 0) await this.identifyHeld(handle, null)
        return handle
      })
      return Object.assign(identified, { cancel: reserving.cancel })
    }
    client.begin = (mode, body) => {
      const enter = body as (handle: Handle) => unknown
      return begin(mode as string, (handle) =>
        this.unseen > 0 ? this.identifyHeld(handle, mode as string).then(() => enter(handle)) : enter(handle),
      )
    }
  }

  /** In a transaction the statement would take the snapshot, or abort it. So the driver's BEGIN is undone and repeated. */
  private identifyHeld(handle: Handle, mode: string | null): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const empty = createOwnQuery(this.target, '', resolve, (error) =>
        (isConnectionLoss(error) ? reject : resolve)(error),
      )
      onPlaced(empty, (connection) => {
        if (!this.isNew(connection)) return
        if (mode !== null) this.sendOn(connection, 'rollback', ignore, reject)
        this.identify(connection, ignore)
        if (mode !== null) this.sendOn(connection, `begin ${mode.replace(/[^a-z ]/gi, '')}`, ignore, reject)
      })
      blankQuery(handle).handler(empty)
    })
  }
}

/** Calls back as the pool gives the query its connection, before it is written. */
function onPlaced(query: Query, callback: (connection: PooledConnection) => void): void {
  const set = (connection: PooledConnection | undefined): void => {
    if (connection === undefined) return
    Object.defineProperty(query, 'connection', { value: connection, writable: true })
    callback(connection)
  }
  Object.defineProperty(query, 'connection', { get: () => undefined, set, configurable: true })
}
