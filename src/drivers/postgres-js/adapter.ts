import type {
  ConnectionErrorCode,
  OnLost,
  PoolWatcher,
  TextRow,
  WaitLimit,
  Withdrawable,
} from '../../base/driver/port.js'
import type { Client, CopyStream, Handle, Query, Settings } from './internals.js'
import type { Sockets } from './sockets.js'
import type { DriverTarget, Interceptor } from './target.js'

/** What each major version of postgres.js does in its own way. `v3` and `v4` implement it, and share the rest. */
export type Adapter = QueryAdapter & ClientAdapter & PoolAdapter

export interface QueryAdapter {
  /** Whether the server may have seen the query. */
  isSent(query: Query): boolean
  /** Keeps a query that the driver has queued from running. */
  dropQueued(query: Query, target: DriverTarget): void
  /**
   * A cancel request names a connection, not a query. So a query that may have to be cancelled gets nothing
   * pipelined behind it, and its connection is not used again until the request has landed.
   */
  sendAlone(query: Query, target: DriverTarget): void
  /** Does what the caller's `query.cancel()` would do on the bare driver, once a connection has the query. */
  cancel(query: Query, target: DriverTarget): Promise<void>
  /** Cancels a query that a connection has. Resolves when the request has landed or failed. */
  interrupt(query: Query, target: DriverTarget): Promise<void>
  /** Asks for a connection that runs nobody else's query until it is released. Returns what withdraws the request. */
  acquire(target: DriverTarget, request: ConnectionRequest): () => void
  /** Keeps the driver from sending the query again by itself when its prepared statement has gone stale. */
  forbidRepeat(query: Query): void
  /** Whether `error` means a stale prepared statement, for which the driver would repeat the query outside a transaction. */
  isStale(query: Query, error: unknown): boolean
  /** Starts the clocks of `query_timeout` and `queue_timeout`. Null where the user has set neither. */
  startTimeouts(query: Query, settings: Settings): Timeouts | null
  /** The limit on the wait for a transaction's or a reserved connection. */
  leaseLimit(settings: Settings): WaitLimit | null
  /** Repairs what the driver has got wrong in a result. */
  readonly repairResult: ((result: unknown) => void) | null
  /** The fields of a query that no connection has had. */
  readonly unsentFields: object
  /** Calls back when a COPY's stream has closed, if the connection is then done with it. */
  onStreamClosed(stream: CopyStream, onOver: () => void): void
  /** Sees that a cursor's iterator throws an error that came while its caller had a batch. */
  failIterator(query: Query, error: unknown, batch: Promise<unknown>): void
}

/** The driver's own time-outs for one query, across its attempts and its waits with us. */
export interface Timeouts {
  /** How much longer the query may wait for a node. */
  waitLimit(settings: Settings): WaitLimit | null
  /** Sets the `query_timeout` timer of an attempt. Call it before the driver gets the attempt. */
  limit(attempt: Query, settings: Settings, onExpired: () => void): void
  /** Sets the `queue_timeout` timer of an attempt that the driver has queued. */
  limitQueue(settings: Settings, onExpired: (error: Error) => void): void
  stop(attempt: Query, settings: Settings, wasSent: boolean): void
}

export interface ConnectionRequest {
  onAcquired(connection: ExclusiveConnection): void
  onRefused(error: unknown): void
}

/** A connection that runs only our prelude, one query and our COMMIT. Once lost, it rejects whatever is sent. */
export interface ExclusiveConnection {
  /** Whether the query may be sent behind a statement that is unanswered. */
  canPipeline(query: Query): boolean
  /** Sends a statement of ours. */
  send(statement: Query): void
  /** Sends the user's query. `next` is called once, as soon as a statement may be sent behind it. */
  sendQuery(query: Query, next: () => void): void
  /** Calls back when any query may be sent, after the last statement has had its outcome. */
  whenIdle(next: () => void): void
  /** Resolves when the cancel request has landed or failed. */
  cancel(query: Query): Promise<void>
  /** Pass false if a transaction may still be open: the connection is then closed, not reused. */
  release(isClean: boolean): void
}

/** The settings of every pool that may run a query. */
export type Pools = () => Iterable<Settings>

export interface ClientAdapter {
  /** Gives a client that was made from `from` the parsers and serializers that were assigned there. */
  copyTypeHandlers(from: Settings, to: Settings): void
  /** Gives the template client, which never connects, the type ids that `sql.array` needs. */
  prepareTemplate(template: Settings, pools: Pools): void
  /** Lets a new pool use what the others have learned of types. */
  adoptPool(settings: Settings, pools: Pools): void
  /** Resolves when a plain client that was told to end now would stop taking queries. */
  lastCall(template: Handle): Promise<unknown>
  cancelUnstarted(query: Query): void
  /** Adds `cancel` and `signal` to the promise of a `begin` or a `reserve`, where the driver has them. */
  withdrawable<T>(promise: Promise<T>, withdraw: () => void): Promise<T>
  /** Adds disposal to a client or a reserved connection, where the driver has it. */
  disposable(object: object, dispose: () => unknown, isSynchronous: boolean): void
  /** Takes over from a driver that cannot renew a subscription by itself. */
  onSubscriptionBroken(subscribe: unknown, onBroken: () => void): void
}

export interface PoolAdapter {
  readonly survivesBrokenConnection: boolean
  /** Whether the driver itself refuses queries on a held connection that was released or lost, and rolls it back. */
  readonly guardsLeases: boolean
  openWatched(
    settings: Settings,
    watcher: PoolWatcher | null,
    createClient: (changes: Partial<Settings>) => Client,
  ): WatchedClient
  /** The settings that make a control connection give up, cleanly, at its first failure to connect. */
  controlSettings(settings: Settings, sockets: Sockets): Partial<Settings>
  /** Lets a pool parse the types that it would have known if it had been the primary's only one. */
  shareTypes(settings: Settings, from: TypeSources): void
  /** The code of the error that a transaction gets when `end` cuts it off. */
  cutTransactionCode(hasQueries: boolean): ConnectionErrorCode
  createLease(pool: LeaseOwner, onLost: OnLost): Lease
}

export interface TypeSources {
  /** The other pools whose servers give each type the same id. */
  peers(): Settings[]
  /** Gives no rows where the pool is not a standby's, or the primary cannot be asked. */
  askPrimary(text: string): Promise<TextRow[]>
}

export interface WatchedClient {
  readonly client: Client
  readonly intercept?: Interceptor | undefined
  /** Closes the sockets that the driver would leave open to a silent server. */
  destroy(): void
}

export interface LeaseOwner {
  readonly client: Client
  readonly settings: Settings
  readonly target: DriverTarget
  readonly isEnded: boolean
}

/** A connection's time outside its pool: for a transaction and its savepoints, or after `reserve()`. */
export interface Lease {
  begin(mode: string, body: (handle: unknown) => Promise<unknown>): Withdrawable<unknown>
  reserve(): Withdrawable<Handle>
  /** As `reserve`, for statements of our own only. */
  borrow(): Withdrawable<Handle>
  targetOf(handle: Handle): DriverTarget
  /** What to give the driver as the outcome of a transaction's or a savepoint's callback. */
  guard(outcome: Promise<unknown>): Promise<unknown>
  release(handle: Handle): void
}
