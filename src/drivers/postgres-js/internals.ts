import type { Readable, Writable } from 'node:stream'
import type postgres from 'postgres'

/** The shapes inside postgres.js that this folder relies on. `dialect.ts` checks them at start-up. */

export type Client = postgres.Sql

/** The driver's options after it has parsed a URL, the environment and the defaults. */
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

export interface Handler {
  (query: Query): void
  debug?: unknown
  options?: Settings
  cancel?: (query: Query) => Promise<void>
}

/** Version 3's pooled connection. */
export interface Connection {
  execute(query: Query): unknown
  end(): unknown
  readonly queue: { readonly length: number }
  readonly idleTimer: { start(): void }
  onclose?: ((error: Error) => void) | null
  reserved?: ((() => void) & { release?: boolean }) | null
}

/** Version 4's pooled connection. */
export interface PooledConnection {
  readonly id: number
  readonly backend: { pid: number | null }
  simple(query: Query, text: string): void
  readonly prepared: Map<string, { state: string }>
}

export type CopyStream = Readable | Writable

export const CONTEXT = Symbol('context')
export const SUBMISSION = Symbol('submission')

export interface Query extends Promise<unknown> {
  strings: readonly string[]
  args: readonly unknown[]
  tagged: boolean
  options: { simple?: boolean; prepare?: boolean; onexecute?: ((connection: Connection) => unknown) | undefined }
  handler: Handler
  state: unknown
  active: boolean
  executed: boolean
  cancelled: unknown
  streaming?: boolean
  isRaw?: boolean | 'values'
  onlyDescribe?: boolean
  cursorFn?: (rows: unknown) => unknown
  forEachFn?: (row: unknown, result: unknown) => unknown
  resolve(this: Query, value: unknown): void
  reject(this: Query, error: unknown): void

  // Version 3 only
  canceller?: (query: Query) => Promise<void>
  origin?: string
  describeFirst?: unknown
  string?: string
  parameters?: unknown[]
  statement?: { types?: unknown[]; columns?: unknown } | null

  // Version 4 only
  text?: string
  build?: () => unknown
  settled?: boolean
  built?: { text: string; values: unknown[]; oids: unknown[] } | null
  wire?: { statement: { name: string } }
  onwrite?: () => void
  untransformed?: boolean
  parts?: Query[] | undefined
  alone?: boolean | undefined
  connection?: PooledConnection | undefined
  trace?: unknown
  timer?: NodeJS.Timeout | null
  timedOut?: boolean
  source?: unknown
  fulfil?: unknown
  fail?: ((error: unknown) => void) | undefined

  // Ours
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

/** A query that is never started. It shows which class and which handler the handle uses. */
export const blankQuery = (handle: Handle): Query => handle(BLANK) as Query

/** Replaces what the driver calls with a query's outcome. */
export function settleWith(query: Query, resolve: Query['resolve'], reject: Query['reject']): void {
  query.resolve = resolve
  query.reject = reject
}
