import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { PoolWatcher, TextRow } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import type { TypeSources } from '../adapter.js'
import type { DriverClasses } from '../installation.js'
import {
  blankQuery,
  type Client,
  type Handler,
  handleOf,
  type Query,
  type Settings,
  settingsOf,
  settleWith,
} from '../internals.js'
import { hideFromDebug, OWN_MARK, rowCollector } from '../own-query.js'
import type { Interceptor } from '../target.js'
import { noteProcess, PROCESS_QUERY } from './connections.js'

/** Takes over a pool's query for array types as it is being built, and returns the text to send. */
export type TypeQueryHook = (query: Query, text: string) => string

const hooks = new WeakMap<Settings, TypeQueryHook>()

const patched = new WeakSet<object>()

/**
 * The driver opens each connection with a query for array types, and nothing handles its rejection: a server that
 * dies at that moment ends the process. No option or member reaches that query, so this wraps
 * `Query.prototype.handle`, once for each copy of the driver. Bare clients of the same copy pass through the wrapper too.
 */
export function interceptTypeQueries({ Query, Builder }: DriverClasses): void {
  if (patched.has(Query)) return
  patched.add(Query)
  const prototype = Query.prototype as { handle(this: Query): unknown }
  const { handle } = prototype
  prototype.handle = function (this: Query): unknown {
    if (this.canceller === undefined && !this.executed && this.strings[0]?.includes('b.typarray'))
      intercept(this, Builder)
    return handle.call(this)
  }
}

function onTypeQuery(settings: Settings, hook: TypeQueryHook): void {
  hooks.set(settings, hook)
}

/** Nothing in the query says whose it is, but a helper among its arguments is given the pool's settings. */
function intercept(query: Query, Builder: DriverClasses['Builder']): void {
  const { reject, strings } = query
  const text = String(strings[0])
  const build = (_before: string, _values: unknown[], _types: unknown[], settings: Settings): string =>
    hooks.get(settings)?.(query, text) ?? text
  query.reject = (error) => (isConnectionLoss(error) ? query.resolve([]) : reject.call(query, error))
  Object.assign(query, {
    tagged: true,
    strings: ['', ''],
    args: [Object.assign(Object.create(Builder.prototype), { build })],
  })
  Object.defineProperty(query, 'origin', { value: '' })
}

/** The errors of identifications that were refused, and how to run a query on each one's connection. */
const refusals = new WeakMap<object, Handler>()

/** Adds the watcher's statement to the query for array types, which a connection answers before it runs any other. */
export function identifyConnections(client: Client, watcher: PoolWatcher): Interceptor {
  const settings = settingsOf(client)
  const wantsTypes = Boolean(settings.fetch_types)
  settings.fetch_types = true
  onTypeQuery(settings, (query, text) => {
    hideFromDebug(settings)
    readTypesAndIdentity(query, settings, wantsTypes, watcher)
    return `${wantsTypes ? text : ''}${OWN_MARK}; ${PROCESS_QUERY}; ${watcher.identification()}`
  })

  // The driver's `begin` makes its query with this member.
  const handle = handleOf(client)
  const { unsafe } = handle
  const { handler } = blankQuery(handle)
  const intercepted = Object.assign((query: Query) => resendIfIdentificationFails(query, handler), handler)
  handle.unsafe = (...args) => Object.assign(unsafe(...args), { handler: intercepted })
  return resendIfIdentificationFails
}

/** The driver gives the error of a connection's first query to the caller's query too, which has not been sent. */
function resendIfIdentificationFails(query: Query, handler: Handler): void {
  handler(query)
  if (query.state !== null) return
  const { resolve, reject } = query
  settleWith(query, resolve, (error) => (refusals.get(error as object) ?? (() => reject.call(query, error)))(query))
}

function readTypesAndIdentity(query: Query, settings: Settings, wantsTypes: boolean, watcher: PoolWatcher): void {
  const { resolve, handler } = query
  const types: unknown[] = []
  const rows: TextRow[] = []
  let typeColumns: unknown = wantsTypes ? undefined : null
  let typeResult: { command?: string | null } = {}
  let isSettled = false

  // The types go through the user's parsers and transforms, as they do without us.
  const isOurs = (): boolean => {
    if (typeColumns === undefined) typeColumns = query.statement?.columns
    return typeColumns !== query.statement?.columns
  }
  const addType = (row: unknown, result: unknown): void => {
    types.push(row)
    typeResult = result as typeof typeResult
  }
  const collect = rowCollector(settings, rows)
  Object.defineProperties(query, { isRaw: { get: isOurs }, forEachFn: { get: () => (isOurs() ? collect() : addType) } })
  query.options = { simple: true, prepare: false }

  const settle = (row: TextRow | null | undefined): void => {
    if (isSettled) return
    isSettled = true
    resolve.call(query, withTypeSharing(types, settings))
    if (row === undefined) return
    const { pid } = query.state as { pid: number | null }
    noteProcess(settings, rows[0], pid)
    watcher.onConnection(row, pid)
  }
  query.resolve = () => settle(rows[1] ?? null)
  query.reject = (error) => {
    const isLoss = isConnectionLoss(error)
    if (!isLoss && (!wantsTypes || typeResult.command)) refusals.set(error as object, handler)
    settle(isLoss ? undefined : null)
  }
}

type Learn = (type: { oid: number; typarray: number }) => void

const USERS_ARRAY_TYPES = 'select oid, typarray from pg_catalog.pg_type where typarray >= 16384'

const sources = new WeakMap<Settings, TypeSources>()
const asking = new WeakSet<Settings>()

export function shareTypes(settings: Settings, from: TypeSources): void {
  sources.set(settings, from)
}

/**
 * A pool learns of array types only as a connection opens, and a standby may not have replayed the newest by then.
 * `withTypeSharing` wraps the rows of that query: the driver goes through them with the function that adds a type to its pool.
 */
function withTypeSharing(rows: unknown[], settings: Settings): { forEach(learn: Learn): void } {
  return {
    forEach(learn) {
      for (const row of rows) learn(row as Parameters<Learn>[0])
      const from = sources.get(settings)
      // There are none with `fetch_types: false`, or under a transform that renames their columns.
      if (!from || Object.keys(settings.shared.typeArrayMap ?? {}).length < 2) return
      exchange(settings, from)
      if (asking.has(settings)) return
      asking.add(settings)
      from
        .askPrimary(USERS_ARRAY_TYPES)
        .then((types) => {
          for (const [oid, typarray] of types) learn({ oid: Number(oid), typarray: Number(typarray) })
          exchange(settings, from)
        }, ignore)
        .finally(() => asking.delete(settings))
    },
  }
}

function exchange(settings: Settings, from: TypeSources): void {
  for (const peer of from.peers()) copyTypes(peer, settings)
  for (const peer of from.peers()) copyTypes(settings, peer)
}

function copyTypes(from: Settings, to: Settings): void {
  const known = to.shared.typeArrayMap ?? {}
  for (const [oid, array] of Object.entries(from.shared.typeArrayMap ?? {})) {
    if (!(array >= 16384) || (to.parsers[array] && to.serializers[array])) continue
    known[oid] = array
    to.parsers[array] = from.parsers[array]
    to.serializers[array] = from.serializers[array]
  }
}
