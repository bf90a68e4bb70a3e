import type { EventEmitter } from 'node:events'
import type { Duplex } from 'node:stream'
import type pg from 'pg'
import { ignore } from '../../../base/errors.js'
import { invalidOption } from '../../../base/options/schema.js'

/**
 * Every use of what node-postgres does not document, each with the reason that its public API will not do.
 * `checkDriver` looks for all of them before a pool or a client can be made.
 */

/** One copy of the `pg` package. A program may load several. */
export type PgModule = typeof pg

export type Callback = (error: unknown, result?: unknown) => void

/** pg's `Connection`, which writes protocol messages and emits those that it reads. Query objects are given it. */
export interface Wire extends EventEmitter {
  stream: Duplex & { ref?(): void; unref?(): void }
  parsedStatements: Record<string, string | undefined>
  startup(parameters: object): void
  cancel(processId: number | null, secretKey: number | null): void
  close(target: { type: 'S' | 'P'; name: string }): void
  sync(): void
}

export interface DataRow {
  readonly fields: (string | null)[]
}

/** What a client asks of a query object. An object that never meets a message may lack its handler. */
export interface Submittable {
  name?: string | undefined
  text?: unknown
  values?: unknown
  rows?: unknown
  binary?: boolean | undefined
  callback?: Callback | undefined
  query_timeout?: number | undefined
  _result?: { _types: unknown } | undefined
  submit(wire: Wire): unknown
  handleRowDescription(message: unknown): void
  handleDataRow(message: DataRow): void
  handlePortalSuspended(wire: Wire): void
  handleEmptyQuery(wire: Wire): void
  handleCommandComplete(message: unknown, wire: Wire): void
  handleCopyInResponse(wire: Wire): void
  handleCopyData(message: unknown, wire: Wire): void
  handleError(error: unknown, wire: Wire | null): void
  handleReadyForQuery(wire: Wire | null): void
}

/** What pg has worked out from the options, the connection string and the environment. */
export type ConnectionParameters = Record<string, unknown> & { query_timeout: number | false | undefined }

interface ClientInternals {
  readonly connection: Wire
  readonly connectionParameters: ConnectionParameters
  readonly binary: boolean
  readonly processID: number | null
  readonly secretKey: number | null
  /** False from the sending of a query until the server's ReadyForQuery, which follows an error too. */
  readonly readyForQuery: boolean | undefined
  /** False once the connection has broken. pg's pool discards such a client. */
  readonly _queryable: boolean
  readonly _ending: boolean
}

interface QueueInternals {
  readonly _queryQueue?: Submittable[]
  /** The queue's name up to pg 8.16. */
  readonly queryQueue: Submittable[]
  _pulseQueryQueue(): void
  _connect(callback: Callback): void
}

export function internalsOf(client: pg.Client): ClientInternals {
  return client as unknown as ClientInternals
}

function queueOf(client: pg.Client): Submittable[] {
  const internals = client as unknown as QueueInternals
  return internals._queryQueue ?? internals.queryQueue
}

export function newQuery(driver: PgModule, config: object, callback?: Callback): Submittable {
  return Reflect.construct(driver.Query, [config, callback])
}

/** Whether the server has answered all that the client was given. pg reports an error before that is so. */
export function isReady(client: pg.Client): boolean {
  return internalsOf(client).readyForQuery === true && queueOf(client).length === 0
}

/**
 * Calls `submit` with our own statements out of the queue, since pg warns the application of a query that queues behind
 * another. Returns whether a query has joined the queue.
 */
export function queueQuietly(client: pg.Client, submit: () => void): boolean {
  const queue = queueOf(client)
  const ahead = queue.splice(0)
  submit()
  return queue.unshift(...ahead) > ahead.length
}

/** Runs a statement of ours. Tracers wrap `query`, and pg has no other public way in. */
export function queryUntraced(client: pg.Client, query: Submittable): void {
  queueOf(client).push(query)
  ;(client as unknown as QueueInternals)._pulseQueryQueue()
}

/** Opens a connection of ours. Tracers wrap `connect` too. */
export function connectUntraced(client: pg.Client, callback: Callback): void {
  ;(client as unknown as QueueInternals)._connect(callback)
}

/**
 * Writes the client's queued queries now, and leaves pg to read their answers in turn. This saves a read with a prelude
 * two round trips; pg's own `pipeline` option is recent, and refuses cursors. Returns false where pg refuses a query.
 */
export function writeQueuedQueries(client: pg.Client): boolean {
  const write = (query: Submittable): boolean => {
    const refusal = query.submit(internalsOf(client).connection)
    Object.assign(query, { submit: () => refusal })
    return !refusal
  }
  return queueOf(client).every(write)
}

/** Fails the client's queries with `error` and closes its socket. `end` would wait for a server that may be silent. */
export function breakConnection(client: pg.Client, error: unknown): void {
  const { connection } = internalsOf(client)
  if (connection.listenerCount('error') > 0) connection.emit('error', error)
  connection.stream.destroy()
}

/** The fields in which a client keeps its address, its login and the state of its connection. */
const CONNECTION_FIELDS = [
  ...['connection', 'connectionParameters', 'host', 'port', 'user', 'database', 'password', 'ssl'],
  ...['_connecting', '_connected', '_connectionError', '_queryable', '_ended'],
]
const OTHER_CONNECTION_FIELDS = ['sslNegotiation', 'readyForQuery', 'processID']

/**
 * Gives a client the address and the unopened connection of `unused`, so that it can connect again. A pg client has
 * one address and one connection for life, but ours has to outlive a failover, with its listeners and type parsers.
 */
export function replaceConnection(client: pg.Client, unused: pg.Client): void {
  const [old, fresh] = [internalsOf(client).connection, internalsOf(unused).connection]
  // Sequelize listens here for the server's version, from before it calls `connect`.
  for (const listener of old.rawListeners('parameterStatus')) fresh.on('parameterStatus', listener as () => void)
  old.removeAllListeners().on('error', ignore).stream.destroy()
  for (const field of [...CONNECTION_FIELDS, ...OTHER_CONNECTION_FIELDS])
    Reflect.set(client, field, Reflect.get(unused, field))
}

const LOGIN_STEPS = ['CleartextPassword', 'MD5Password', 'SASL', 'SASLContinue'].map((step) => `_handleAuth${step}`)

/**
 * Ties each step of a login to the connection that it began on. pg awaits a password function or a hash and then writes
 * to `this.connection`, which `replaceConnection` may have changed meanwhile. `prototype` is that of a subclass of `Client`.
 */
export function tieLoginsToTheirConnections(prototype: object): void {
  for (const name of LOGIN_STEPS) {
    const inherited = Reflect.get(prototype, name) as (message: unknown) => unknown
    const value = function (this: pg.Client, message: unknown): unknown {
      const { connection } = internalsOf(this)
      const isCurrent = (): boolean => internalsOf(this).connection === connection
      const tied = new Proxy(this, {
        get: (client, key) =>
          key === 'connection' ? connection : key === 'emit' && !isCurrent() ? ignore : Reflect.get(client, key),
        set: (client, key, field) => !isCurrent() || Reflect.set(client, key, field),
      })
      return inherited.call(tied, message)
    }
    Object.defineProperty(prototype, name, { value, writable: true, configurable: true })
  }
}

/**
 * Has the server forget a named statement, unless it stands for `text`. A replica's connection serves many clients,
 * each with its own idea of what a name means, and pg refuses a second text for a name.
 */
export function forgetOtherStatement(wire: Wire, name: string, text: unknown): void {
  const prepared = wire.parsedStatements[name]
  if (prepared === undefined || prepared === text) return
  wire.close({ type: 'S', name })
  delete wire.parsedStatements[name]
}

export type ValueMapper = (value: unknown) => unknown

/** The function that turns a parameter into what pg sends. pg 8.11 does not export it, but passes it to its connection. */
export function valueMapperOf(driver: PgModule): ValueMapper {
  let mapper: ValueMapper | undefined
  const bind = ({ valueMapper }: { valueMapper?: ValueMapper }): void => {
    mapper = valueMapper
  }
  const writers = { bind, parse: ignore, describe: ignore, execute: ignore, sync: ignore }
  const wire = { ...writers, stream: {}, parsedStatements: {}, submittedNamedStatements: {} }
  newQuery(driver, { text: 'select $1', values: [1] }).submit(wire as unknown as Wire)
  return mapper as ValueMapper
}

/** Gives a query object the settings that `client.query` would. A cursor needs them before a server has been chosen. */
export function applyClientSettings(object: Submittable, types: pg.CustomTypesConfig, binary: boolean): void {
  if (binary) object.binary = true
  if (object._result) object._result._types ||= types
}

/** A result with no rows. pg 8.11 does not export the class. */
export function emptyResult(driver: PgModule, command: string): object {
  return Object.assign(newQuery(driver, {})._result as object, { command })
}

/** Has the pool close this client politely when it is released, with no error for the `release` event to report. */
export function retireOnRelease(client: object): void {
  Reflect.set(client, '_poolUseCount', Number.POSITIVE_INFINITY)
}

interface PoolInternals {
  newClient(request: unknown): void
  _isFull(): boolean
  _pulseQueue(): void
}

export interface PoolHooks {
  /** Surrounds the making of a client. A subclass of `Client` need not pass on the options that identify its pool. */
  creatingClient(pool: pg.Pool, create: () => void): void
  /** How many clients the pool may have beyond `max`. Changing `options.max` would show in the application's metrics. */
  extraClients(pool: pg.Pool): number
}

/** `prototype` is that of a subclass of pg's `Pool`. */
export function installPoolHooks(prototype: object, { creatingClient, extraClients }: PoolHooks): void {
  const inherited = Object.getPrototypeOf(prototype) as PoolInternals
  Object.assign(prototype, {
    newClient(this: pg.Pool, request: unknown): void {
      creatingClient(this, () => inherited.newClient.call(this, request))
    },
    _isFull(this: pg.Pool): boolean {
      return this.totalCount - extraClients(this) >= this.options.max
    },
  })
}

/** Has the pool look at its waiting callers again, after `extraClients` has risen. */
export function serveWaitingCaller(pool: pg.Pool): void {
  if (!pool.ending) (pool as unknown as PoolInternals)._pulseQueue()
}

/** Throws INVALID_OPTIONS for a copy of pg that is too old, or that lacks something that this file uses. */
export function checkDriver(driver: PgModule, unusedStream: () => Duplex): void {
  // pg does not say its version. This export came with 8.11.
  if (typeof driver.escapeIdentifier !== 'function')
    throw invalidOption('postgres-resolver needs pg 8.11 or later, and an older one is installed. Upgrade pg.')
  // The options keep pg from reading a mistake in the environment, which is for the application's own client to report.
  const client = new driver.Client({ stream: unusedStream, ssl: false })
  const lacking = (object: object, names: string[]): string[] => names.filter((name) => !(name in Object(object)))
  const missing = [
    ...lacking(client, [...CONNECTION_FIELDS, '_ending', '_connect', '_pulseQueryQueue', 'processID', 'secretKey']),
    ...lacking(internalsOf(client).connection, ['stream', 'parsedStatements', 'startup', 'cancel', 'close', 'sync']),
    ...lacking(client, LOGIN_STEPS),
    ...lacking(newQuery(driver, {}), ['_result', 'submit']),
    ...lacking(driver.Pool.prototype, ['newClient', '_isFull', '_pulseQueue']),
  ]
  if (!Array.isArray(queueOf(client))) missing.push('queryQueue')
  if (missing.length === 0 && typeof valueMapperOf(driver) !== 'function') missing.push('valueMapper')
  if (missing.length > 0)
    throw invalidOption(
      `this copy of pg lacks ${missing.join(', ')}. postgres-resolver needs pg 8, from 8.11, without the native bindings.`,
    )
}
