import type { Parameters } from './parameters.js'

/** What the core needs of a driver. An adapter implements it, and keeps the driver's habits to itself. */

export type ConnectionErrorCode = 'CONNECTION_ENDED' | 'CONNECTION_DESTROYED' | 'CONNECTION_CLOSED' | 'CONNECT_TIMEOUT'

/** Values as the server prints them, so that no parser or transform of the user's is involved. */
export type TextRow = (string | null)[]

/** The user's settings for a pool. Times are in milliseconds, and infinite where there is no limit. */
export interface Limits {
  readonly connections: number
  readonly connectTimeout: number
  readonly idleTimeout: number
}

/** One client's driver. */
export interface Driver {
  readonly limits: Limits
  /** An error like the driver's own, for an operation that ends before the driver has seen it. */
  connectionError(code: ConnectionErrorCode): Error
  /** The error of a transaction that `end` cuts off. Defaults to CONNECTION_DESTROYED. */
  cutTransactionError?(hasQueries: boolean): Error
  /** The driver's own limit on the wait for a connection, where the user has set one. */
  queueLimit(query: Query | null): WaitLimit | null
  /** Makes the object through which a transaction's callback sends queries. */
  createHandle(receiver: Receiver): Handle
  /** Resolves when a plain client that was told to end now would stop taking queries. */
  lastCall(): Promise<unknown>
}

export interface WaitLimit {
  readonly milliseconds: number
  error(): Error
}

export type Handle = Record<string, unknown>

/** Takes the queries made on a handle. */
export interface Receiver {
  /** Called as a query is made. The value comes back as the query's `context`. */
  capture(): unknown
  /** Called when the query is started. */
  submit(query: Query): void
}

/** One node's address and login. */
export interface Endpoint {
  /** `host` may be a socket's path. */
  readonly address: { readonly host: string; readonly port: number | null; readonly database: string | null }
  /** Such as `db-1:5432`. Never holds a secret. */
  readonly label: string
  readonly limits: Limits
  /** The user's own pool, where the node was given as one and our queries can run on it. */
  readonly borrowedPool: Pool | null
  /** This address under the primary's user, database and settings, or this endpoint where they are the same. */
  withLoginOf(primary: Endpoint): Endpoint
  /** Nothing connects until the pool is used. Without a watcher the pool behaves as the bare driver's pool does. */
  openPool(watcher: PoolWatcher | null): Pool
  openControlConnection(onLost?: () => void): ControlConnection
  connectionError(code: ConnectionErrorCode): Error
  /** Ends the user's own pool, where the node was given as one. `timeout` is in seconds. */
  end(timeout: number | undefined): Promise<void>
}

export interface PoolWatcher {
  /** One SELECT of one row, which each new connection runs before any query of the user's. */
  identification(): string
  /**
   * The row, or null where the server refused the statement. `processId` is the one that the login gave, which a pooler
   * makes up. A query that is abandoned during this call is not sent.
   */
  onConnection(row: TextRow | null, processId: number | null): void
  /** The pool has no connection, and an attempt to open one failed. */
  onUnreachable(): void
}

/** Where queries are sent: a pool, or one connection. */
export interface QueryTarget {
  /** Runs statements of our own, unprepared and unseen by the user's hooks. Each that returns rows adds them. */
  run(text: string, values?: string[]): Promise<TextRow[]>
}

/** `cancel` withdraws the request while it is waiting for a connection, where the driver can. */
export type Withdrawable<T> = Promise<T> & { cancel?: () => Promise<void> }

/**
 * Called where a held connection is gone and the driver would not fail the queries on it by itself.
 * Nothing more may be sent on it.
 */
export type OnLost = (error: unknown) => void

/** Where a connection can be had for one caller: a pool, or a node-postgres client's own connection. */
export interface ConnectionSource {
  reserve(onLost: OnLost): Withdrawable<Connection>
  /** The same at once, or null where no connection is idle. */
  reserveIdle?(onLost: OnLost): Connection | null
  /** Commits when `body` resolves, and rolls back when it rejects or a statement in it has failed. */
  begin(mode: string, body: (connection: Connection) => Promise<unknown>, onLost: OnLost): Withdrawable<unknown>
}

/** As in the server's ReadyForQuery message: idle, in a transaction, or in a failed one. */
export type TransactionStatus = 'I' | 'T' | 'E'

export interface Pool extends QueryTarget, ConnectionSource {
  /** Whether the user made the pool, and may still be using it directly. */
  readonly isBorrowed: boolean
  /** Whether the pool can go on after a connection broke under a query. A pool that cannot is replaced. */
  readonly survivesBrokenConnection: boolean
  /** A connection for the monitor's own statements, where `reserve` would open one more, or could end the process. */
  borrow?(onLost: OnLost): Withdrawable<Connection>
  /** Closes every connection, also under a running query. `politely` lets idle ones tell the server first. */
  end(politely: boolean): Promise<void>
}

/** A reserved connection, or that of a transaction or a savepoint. Queries on it run in the order in which they were sent. */
export interface Connection extends QueryTarget {
  /** The status in the server's latest ReadyForQuery, where the driver shows it. Current when an observer hears of a query's end. */
  readonly transactionStatus?: TransactionStatus | undefined
  /** Whether `release` ends a transaction that was left open. */
  readonly rollsBackOnRelease: boolean
  /** The driver's own ways to settle a transaction from inside, for the handle that its callback gets. */
  readonly outcomes: { readonly [Name in 'rollback' | 'prepare']?: (...args: unknown[]) => unknown }
  /** Inside `begin` only. Rolls back to the savepoint when `body` rejects. */
  savepoint(name: string | null, body: (connection: Connection) => Promise<unknown>): Promise<unknown>
  /** After `reserve` only. Harmless on a connection that was lost. */
  release(): void
}

/**
 * A connection for our own statements, which never keeps the process alive and never reconnects, so all its answers
 * come from one session.
 */
export interface ControlConnection extends QueryTarget {
  readonly closed: boolean
  /** Whether the application's `password` function has been called for it, and has yet to answer. */
  readonly isAwaitingPassword: boolean
  /** A pooler completes a login even while it has no server to run statements on. */
  readonly hasLoggedIn: boolean
  /** What `health.check` gets: the driver's own client, on this connection. */
  readonly client: unknown
  /** For a read that is sent many times a second, and so is prepared unless the user or a pooler forbids that. */
  runOften(text: string): Promise<TextRow[]>
  /** Rejects whatever is pending with `error`. */
  close(error?: unknown): void
}

/**
 * Statements of ours that run ahead of a query, on its connection and in its transaction, and in its round trip where
 * the driver can pipeline. If one fails, the query does not run and gets that error.
 */
export interface Prelude {
  /** Each is one statement, with no parameters. */
  readonly statements: readonly string[]
  /** Where there is one, a way to the same effect that the server runs sooner, but only behind a BEGIN. */
  readonly afterBegin?: (() => readonly string[]) | undefined
  /**
   * False where the connection is in a transaction already. Otherwise one is opened for the prelude and the query, and
   * has ended before the connection runs anything else. A failure to commit it is the query's error.
   */
  readonly opensTransaction: boolean
  /**
   * Whether the query is known not to write. Only then may it be sent before the prelude has answered: a cancel request
   * that lands on our BEGIN leaves no transaction to abort, so what is pipelined behind it runs and can only be discarded.
   */
  readonly onlyReads: boolean
  /**
   * Judges the prelude's rows. Where this returns false, nothing of the query's reaches the caller, and the observer hears
   * `onDeclined`. The query takes its snapshot after the prelude, whatever the default isolation level.
   */
  readonly accepts: ((rows: TextRow[]) => boolean) | null
}

/** Hears how each attempt ends. Nothing reaches the caller until `resolve` or `reject` is called. */
export interface QueryObserver {
  onResult(value: unknown): void
  onError(error: unknown): void
  /** The caller cancelled while no node had the query. */
  onCancel(error: Error): void
  /** The prelude did not accept the connection. */
  onDeclined?(): void
  /** A cursor or a row callback is about to hand over its first rows. */
  onFirstRows?(): void
}

/** A query that its caller has started, across all attempts to run it. */
export interface Query {
  observer: QueryObserver | null
  /** What the receiver captured when the query was made. */
  readonly context: unknown
  /** A key that stands for this query's text on every call, if there is one. */
  readonly callSite: object | null
  readonly parameters: Parameters
  /** Whether the server may have seen the latest attempt. */
  readonly sent: boolean
  /** Whether the caller has been given rows, so that the query cannot start over. */
  readonly delivered: boolean
  /** The caller has cancelled or has had an error, or the driver's own time-out has run out. */
  readonly stopped: boolean
  /** True for a COPY, whose caller gets the stream at once. The observer hears of the result when the stream has ended. */
  readonly isStream: boolean
  readonly onlyDescribes: boolean
  readonly hasCallbacks: boolean
  /** Where `isEnough` accepts a template's literal parts, its helpers need not be expanded. Throws where the driver would. */
  text(isEnough: (skeleton: string) => boolean): string
  /** How many rows a result says were affected, or null where it does not say. */
  rowCountOf(result: unknown): number | null
  /** Whether the error came from the caller's own row callback. */
  isCallersError(error: unknown): boolean
  /** Has the row callbacks run through `enter`. */
  bindCallbacks(enter: <T>(callback: () => T) => T): void
  /** `exclusive` is for a query that may be interrupted: nothing else is on its connection until that has landed. */
  send(target: QueryTarget, exclusive: boolean, prelude: Prelude | null): void
  /** Forgets the current attempt. If it is still queued in the driver, it will not be sent. */
  abandon(): void
  /** Asks the server to stop the current attempt, which still reports how it ends. */
  interrupt(): Promise<void>
  resolve(value: unknown): void
  /** Answers as the server does for a command without rows, such as COMMIT. */
  resolveAs(command: string): void
  reject(error: unknown): void
}
