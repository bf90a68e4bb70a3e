import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { PoolWatcher, TextRow } from '../../../base/driver/port.js'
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
import { noteProcess, PROCESS_QUERY } from './pooler.js'
import { onTypeQuery } from './type-query.js'
import { sharing } from './types.js'

/** The errors of identifications that were refused, and how to run a query on each one's connection. */
const refusals = new WeakMap<object, Handler>()

/** Adds the watcher's statement to the query for array types, which a connection answers before it runs any other. */
export function identifyConnections(client: Client, watcher: PoolWatcher): Interceptor {
  const settings = settingsOf(client)
  const wantsTypes = Boolean(settings.fetch_types)
  settings.fetch_types = true
  onTypeQuery(settings, (query, text) => {
    hideFromDebug(settings)
    readBoth(query, settings, wantsTypes, watcher)
    return `${wantsTypes ? text : ''}${OWN_MARK}; ${PROCESS_QUERY}; ${watcher.identification()}`
  })

  // The driver's `begin` makes its query with this member.
  const handle = handleOf(client)
  const { unsafe } = handle
  const { handler } = blankQuery(handle)
  const intercepted = Object.assign((query: Query) => outliveRefusal(query, handler), handler)
  handle.unsafe = (...args) => Object.assign(unsafe(...args), { handler: intercepted })
  return outliveRefusal
}

/** The driver gives the error of a connection's first query to the caller's query too, which has not been sent. */
function outliveRefusal(query: Query, handler: Handler): void {
  handler(query)
  if (query.state !== null) return
  const { resolve, reject } = query
  settleWith(query, resolve, (error) => (refusals.get(error as object) ?? (() => reject.call(query, error)))(query))
}

function readBoth(query: Query, settings: Settings, wantsTypes: boolean, watcher: PoolWatcher): void {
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
    resolve.call(query, sharing(types, settings))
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
