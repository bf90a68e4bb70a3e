import type { Readable, Writable } from 'node:stream'
import type postgres from 'postgres'

/**
 * Everything inside postgres.js that this folder relies on, each with the reason why its public API will not do.
 * `classesOf` checks the query's fields when the first client is made. The fields are those of `src/query.js`,
 * `src/connection.js` and `src/index.js` in https://github.com/porsager/postgres.
 *
 * The driver has no hook between a query being started and a pool taking it, and its fragments, helpers and modifiers
 * work only on its own Query class. So our queries are the driver's, with our `handler`.
 *
 * One change is process-wide: under version 3, `interceptTypeQueries` wraps `Query.prototype.handle`.
 */

export type Client = postgres.Sql

/**
 * The driver's options after it has parsed a URL, the environment and the defaults, as `sql.options` shows them.
 * `shared` is internal: a standby's pool needs the array types that it has yet to replay.
 */
export interface Settings {
  host: string[]
  port: number[]
  path: string | false
  database: string | null
  max: number
  idle_timeout: number | null
  debug: unknown
  transform: { row: { from?: ((row: unknown) => unknown) | undefined } }
  connection: Record<string, unknown>
  types: Record<string, { to?: unknown }>
  parsers: Record<string, unknown>
  serializers: Record<string, unknown>
  parameters: Record<string, string>
  shared: { retries: number; typeArrayMap?: Record<string, number> }
  [option: string]: unknown
}

/** The function that a started query is passed to. Calling a pool's handler is how a query is sent to that pool. */
export interface Handler {
  (query: Query): void
  /** A query reads these three from its handler, so ours must carry them too. */
  debug?: unknown
  options?: Settings
  cancel?: (query: Query) => Promise<void>
}

/** Version 3's pooled connection. Its `reserve()` cannot be withdrawn, and a failed login under it ends the process. */
export interface Connection {
  /** Sends a prelude and its query on one connection. */
  execute(query: Query): unknown
  /** Closes a connection that may have been left in a transaction. */
  end(): unknown
  /** With `idleTimer`, tells whether `reserve()` would have to log in. */
  readonly queue: { readonly length: number }
  readonly idleTimer: { start(): void }
  /** The only sign that a held connection has closed. The driver would go on writing to it. */
  onclose?: ((error: Error) => void) | null
  /** Keeps other callers' queries off the connection, until a cancel request has landed or a COMMIT has been sent. */
  reserved?: ((() => void) & { release?: boolean }) | null
}

/** Version 4's pooled connection. The driver has no hook for a statement that each new connection runs first. */
export interface PooledConnection {
  /** Tells a new connection from one that has been identified. */
  readonly id: number
  /** A pooler makes this id up, which is how one is detected. */
  readonly backend: { pid: number | null }
  /** Sends the identification ahead of the query that the connection has just been given. */
  simple(query: Query, text: string): void
  /** Tells a stale prepared statement from another error, since the driver repeats none in our transaction. */
  readonly prepared: Map<string, { state: string }>
}

export type CopyStream = Readable | Writable

export const CONTEXT = Symbol('context')
export const SUBMISSION = Symbol('submission')

export interface Query extends Promise<unknown> {
  /** With `args` and `tagged`, gives the text that routing needs before any server has seen it. */
  strings: readonly string[]
  args: readonly unknown[]
  tagged: boolean
  /** `onexecute` is the only way in which version 3 shows a pooled connection. */
  options: { simple?: boolean; prepare?: boolean; onexecute?: ((connection: Connection) => unknown) | undefined }
  handler: Handler
  /** Null until a connection has the query. A write that was never sent may safely go to another node. */
  state: unknown
  /** The driver sends a cancel request only for an active query, and a cursor's iterator stops at an inactive one. */
  active: boolean
  /** Set on our copies, so that nothing starts them a second time. */
  executed: boolean
  cancelled: unknown
  /** The modifiers decide whether a query may be retried. Our own statements use them to avoid the user's parsers. */
  streaming?: boolean
  isRaw?: boolean | 'values'
  onlyDescribe?: boolean
  cursorFn?: (rows: unknown) => unknown
  forEachFn?: (row: unknown, result: unknown) => unknown
  /** Replaced, so that a write is recorded, or a failed read retried, before the caller hears. */
  resolve(this: Query, value: unknown): void
  reject(this: Query, error: unknown): void

  // Version 3 only

  /** Replaced, so that `cancel()` reaches whichever node has the query. */
  canceller?: (query: Query) => Promise<void>
  /** The caller's stack, which our errors must end with as the driver's do. */
  origin?: string
  /** Cleared once the parameters are bound. A COMMIT that is pipelined sooner would overtake them. */
  describeFirst?: unknown
  /** What was really sent, from which a write's keys are read. */
  string?: string
  parameters?: unknown[]
  statement?: { types?: unknown[]; columns?: unknown } | null

  // Version 4 only

  /** The text and the values as they will be sent, for routing and for a write's keys. */
  text?: string
  build?: () => unknown
  built?: { text: string; values: unknown[]; oids: unknown[] } | null
  /** Held false after the caller has been answered, since the driver reports nothing more of a settled query. */
  settled?: boolean
  /** Names the prepared statement to look up in `PooledConnection.prepared`. */
  wire?: { statement: { name: string } }
  /** A held connection sends nothing more until this has been called, which the replaced `resolve` would have done. */
  onwrite?: () => void
  /** Keeps the user's transforms off our own rows. */
  untransformed?: boolean
  /** The queries of a batch, which are routed together. */
  parts?: Query[] | undefined
  /** Stops pipelining behind a query, since a cancel request hits whichever statement is running. */
  alone?: boolean | undefined
  /** Set when a connection takes the query. */
  connection?: PooledConnection | undefined
  /** Cleared on copies, so that the diagnostics channel sees one query however many attempts there are. */
  trace?: unknown
  /** `query_timeout` must run from the caller's start, across our waits and retries. */
  timer?: NodeJS.Timeout | null
  timedOut?: boolean
  /** Passed from a copy back to the caller's query. */
  source?: unknown
  /** The promise's own two functions, which a copy must not share with its original. */
  fulfil?: unknown
  fail?: ((error: unknown) => void) | undefined

  // Ours

  /** The scope that the query was made in. */
  [CONTEXT]?: unknown
  [SUBMISSION]?: Listener
}

/** What a query in flight reports to. */
export interface Listener {
  cancel(): Promise<void>
  onResolve(attempt: Query, value: unknown): void
  onReject(attempt: Query, error: unknown): void
}

export type QueryClass = new (strings: readonly string[], args: unknown[], handler: Handler, cancel?: unknown) => Query

/** A client, a transaction's handle or a reserved connection, as the driver makes them. */
export interface Handle {
  (first: unknown, ...rest: unknown[]): unknown
  unsafe(...args: unknown[]): Query
  batch?(queries: unknown): Query
  savepoint?(...args: unknown[]): Promise<unknown>
  begin?(...args: unknown[]): Promise<unknown>
  release?(): void
  [member: string]: unknown
}

const BLANK = Object.freeze(Object.assign([''], { raw: [''] }))

export const handleOf = (client: unknown): Handle => client as Handle

export const settingsOf = (client: Client): Settings => client.options as unknown as Settings

/** Makes a query that is never started, to see which class and which handler the handle uses. */
export const blankQuery = (handle: Handle): Query => handle(BLANK) as Query

/** Replaces what the driver calls with a query's outcome. */
export function settleWith(query: Query, resolve: Query['resolve'], reject: Query['reject']): void {
  query.resolve = resolve
  query.reject = reject
}

/** Hears each call of an option that may be a function, whatever the user assigns to `sql.options` later. */
export function onOptionCalled(settings: Settings, option: string, listener: (argument: unknown) => void): void {
  let value = settings[option]
  const call = (...args: unknown[]): unknown => {
    listener(args[0])
    return typeof value === 'function' ? value(...args) : value
  }
  Object.defineProperty(settings, option, { get: () => call, set: (given) => (value = given), enumerable: true })
}
