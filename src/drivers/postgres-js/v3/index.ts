import type { Readable } from 'node:stream'
import { ignore } from '../../../base/errors.js'
import type { Adapter, ClientAdapter, PoolAdapter, QueryAdapter } from '../adapter.js'
import { attributeTo, cancellationError } from '../errors.js'
import { installationOf } from '../installation.js'
import { type Client, handleOf, type Query, type Settings, settingsOf } from '../internals.js'
import { Sockets } from '../sockets.js'
import { type Interceptor, targetOf } from '../target.js'
import { acquire, cancel, interrupt, replaceWithEmptyStatement, sendAlone } from './connections.js'
import { identifyConnections, interceptTypeQueries, shareTypes } from './identification.js'
import { reserveSafely, WatchedLease } from './lease.js'

const queries: QueryAdapter = {
  isSent: (query) => query.state !== null,
  dropQueued: replaceWithEmptyStatement,
  sendAlone,
  cancel,
  interrupt,
  acquire,
  forbidRepeat,
  isStale,
  startTimeouts: () => null,
  leaseLimit: () => null,
  repairResult: removeLeadingHoles,
  unsentFields: {
    state: null,
    active: false,
    cancelled: null,
    statement: null,
    parameters: undefined,
    retried: undefined,
  },

  onStreamClosed(stream, onOver) {
    stream.prependOnceListener('close', 'push' in stream ? () => discardRest(stream) : onOver)
  },

  // The iterator drops an error that arrives between two batches, and ends as if it had every row.
  failIterator(query, error, batch) {
    const rejectAgain = (): void => query.reject(error)
    query.active = true
    batch.then(rejectAgain, rejectAgain)
  },
}

/** The driver pauses the socket for a slow reader, and leaves it paused if the stream then ends or is destroyed. */
function discardRest(stream: Readable): void {
  stream.push = () => true
  try {
    stream._read(0)
  } catch {
    // The socket has closed.
  }
}

const clients: ClientAdapter = {
  copyTypeHandlers: ignore,

  // `sql.array` looks its type up in a table that a client fills on connecting, which a template never does.
  prepareTemplate(template, pools) {
    const get = (_: object, oid: string): unknown =>
      [...pools()].map(({ shared }) => shared.typeArrayMap?.[oid]).find(Boolean)
    template.shared.typeArrayMap = new Proxy({}, { get })
  },

  adoptPool: ignore,
  lastCall: () => Promise.resolve(),

  cancelUnstarted(query) {
    query.cancelled = true
    query.reject(cancellationError())
  },

  withdrawable: (promise) => promise,
  disposable: ignore,

  // The driver's own attempt to reconnect ends the process when the server is down.
  onSubscriptionBroken(subscribe, onBroken) {
    const { sql } = subscribe as { sql?: Client }
    if (sql) settingsOf(sql).onclose = onBroken
  },
}

const pools: PoolAdapter = {
  survivesBrokenConnection: false,
  guardsLeases: false,

  openWatched(settings, watcher, createClient) {
    interceptTypeQueries(installationOf(settings))
    const sockets = new Sockets(settings, 'pool')
    const mayPipeline = Number(settings.max_pipeline) > 0
    const client = createClient({
      pass: guardPassword(settings, sockets),
      max_pipeline: mayPipeline ? settings.max_pipeline : 1,
      ...(sockets.canCreate && { socket: sockets.create }),
    })
    const identified = watcher ? identifyConnections(client, watcher) : undefined
    const intercept = mayPipeline ? identified : withoutPipelining(identified)
    if (sockets.canCreate)
      reserveSafely(client, sockets, targetOf(handleOf(client), settingsOf(client), false, intercept))
    return { client, intercept, destroy: () => sockets.destroy() }
  },

  controlSettings: (settings, sockets) => ({ pass: guardPassword(settings, sockets) }),
  shareTypes,
  cutTransactionCode: (hasQueries) => (hasQueries ? 'CONNECTION_DESTROYED' : 'CONNECTION_CLOSED'),
  createLease: (pool, onLost) => new WatchedLease(pool, onLost),
}

/** With `max_pipeline: 0` the driver shows its connections to no query. So we set it to 1, and stop the pipelining query by query. */
function withoutPipelining(next: Interceptor = (query, handler) => handler(query)): Interceptor {
  return (query, handler) => {
    query.options.onexecute ??= () => false
    next(query, handler)
  }
}

/**
 * Version 3 goes on counting rows after a statement has failed part-way, so the next result on that connection starts
 * with as many holes. A cancelled or retried read would leave them to another caller.
 */
function removeLeadingHoles(result: unknown): void {
  if (!Array.isArray(result) || result.length === 0) return
  if (!(0 in result)) result.splice(0, result.length - result.reduce((count) => count + 1, 0))
  // Of a string of several statements, the first has the holes.
  else if (!('command' in result)) removeLeadingHoles(result[0])
}

const staleErrors = new WeakSet<object>()

/** The driver notes the error here and sends the query again, unless it finds it cancelled. */
const RETRIED: PropertyDescriptor = {
  get: () => undefined,
  set(this: Query, cause: unknown) {
    if (!cause) return
    const error = attributeTo(this, cause) as object
    staleErrors.add(error)
    this.cancelled = true
    this.reject(error)
  },
}

function forbidRepeat(query: Query): void {
  Object.defineProperty(query, 'retried', RETRIED)
}

function isStale(_query: Query, error: unknown): boolean {
  return staleErrors.has(error as object)
}

/**
 * The driver writes a password function's answer whenever it comes, and ends the process if the socket has closed
 * meanwhile, or if the function fails. So a late answer is withheld, and a failure fails the login.
 */
function guardPassword({ pass }: Partial<Settings>, sockets: Sockets): unknown {
  if (typeof pass !== 'function') return pass
  return async (): Promise<unknown> => {
    const asking = sockets.reading()
    try {
      const password = await pass()
      const isLate = sockets.isDestroyed || (asking.length > 0 && asking.every(({ destroyed }) => destroyed))
      if (!isLate) return password
    } catch (error) {
      // Where it is not known which socket asked, that login ends with `connect_timeout`.
      if (asking.length === 1) asking[0]?.destroy(error instanceof Error ? error : new Error(String(error)))
    }
    return new Promise(ignore)
  }
}

export const v3: Adapter = { ...queries, ...clients, ...pools }
