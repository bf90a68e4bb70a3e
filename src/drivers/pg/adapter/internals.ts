import type { EventEmitter } from 'node:events'
import type { Duplex } from 'node:stream'
import pg from 'pg'

/** The parts of pg that its published types leave out. */

/** One copy of the `pg` package. A program may load several. */
export type PgModule = typeof pg

export type Callback = (error: unknown, result?: unknown) => void

/** pg's `Connection`, which writes protocol messages and emits those that it reads. */
export interface Wire extends EventEmitter {
  stream: Duplex & { ref?(): void; unref?(): void }
  parsedStatements: Record<string, string | undefined>
  /** Only in the versions that can pipeline. */
  submittedNamedStatements?: Record<string, string | undefined>
  startup(parameters: object): void
  cancel(processId: number | null, secretKey: number | null): void
  query(text: string): void
  parse(statement: { text: string }): void
  bind(portal: object): void
  execute(portal: object): void
  close(target: { type: 'S' | 'P'; name: string }): void
  sync(): void
}

export interface ParameterStatus {
  readonly parameterName: string
}

export interface DataRow {
  readonly fields: (string | null)[]
}

/** What a client asks of a query object. One that never meets a message may lack its handler. */
export interface Submittable {
  name?: string | undefined
  text?: unknown
  values?: unknown
  binary?: boolean | undefined
  callback?: Callback | undefined
  query_timeout?: number | undefined
  _result?: { _types: unknown } | undefined
  submit(wire: Wire): unknown
  handleRowDescription(message: unknown): void
  handleDataRow(message: DataRow): void
  handlePortalSuspended(wire: Wire): void
  handleEmptyQuery(wire: Wire): void
  handleCommandComplete(message: { text: string }, wire: Wire): void
  handleCopyInResponse(wire: Wire): void
  handleCopyData(message: unknown, wire: Wire): void
  handleError(error: unknown, wire: Wire | null): void
  handleReadyForQuery(wire: Wire | null): void
}

export interface NativeQuery extends Submittable, EventEmitter {
  portal: unknown
  rows: unknown
  types: unknown
  _rowMode: unknown
  _results: unknown
  /** What a type parser threw. */
  _canceledDueToError: unknown
}

/** Everything that pg has worked out from the options, the connection string and the environment. */
export interface ConnectionParameters {
  host: string
  port: number
  user: string | undefined
  database: string | undefined
  password: unknown
  ssl: unknown
  options: string | undefined
  query_timeout: number | false | undefined
}

export interface ClientInternals {
  readonly connection: Wire
  readonly connectionParameters: ConnectionParameters
  readonly _types: pg.CustomTypesConfig
  binary: boolean
  processID: number | null
  secretKey: number | null
  _connecting: boolean
  _connected: boolean
  _queryable: boolean
  _ending: boolean
  _ended: boolean
}

export function internalsOf(client: pg.Client): ClientInternals {
  return client as unknown as ClientInternals
}

export const NativeQuery = pg.Query as unknown as new (
  config: unknown,
  values?: unknown,
  callback?: unknown,
) => NativeQuery

export const { prepareValue } = (pg as unknown as { utils: { prepareValue(value: unknown): unknown } }).utils

interface PoolInternals {
  readonly _pendingQueue: { callback: unknown }[]
  readonly _idle: readonly { readonly client: pg.Client }[]
  log(message: string): void
  _pulseQueue(): void
  _remove(client: pg.Client, onRemoved: () => void): void
}

/** Has the pool hand over an idle client now, if it has one to spare. Its own `connect` always waits for the next tick. */
export function checkOutIdle(pool: pg.Pool, callback: unknown): boolean {
  if (pool.ending || pool.idleCount === 0 || pool.waitingCount > 0) return false
  const internals = pool as unknown as PoolInternals
  internals._pendingQueue.push({ callback })
  internals._pulseQueue()
  return true
}

export function longestIdleIn(pool: pg.Pool): pg.Client | undefined {
  return (pool as unknown as PoolInternals)._idle[0]?.client
}

/** As the pool does when a client's idle time is up. */
export function removeIdle(pool: pg.Pool, client: pg.Client): void {
  const internals = pool as unknown as PoolInternals
  internals.log('remove idle client')
  internals._remove(client, () => internals._pulseQueue())
}

export const poolMethods = pg.Pool.prototype as unknown as {
  _release(client: pg.Client, idleListener: unknown, error: unknown): void
  _remove(client: pg.Client, onRemoved: unknown): void
}
