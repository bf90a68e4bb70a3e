import { ignore } from '../../../errors.js'
import { dialect } from '../dialect.js'
import type { Connection, DriverTarget, Query, Settings } from '../internals.js'

/**
 * The driver shows a pooled connection only to a query without parameters, as it is being sent. An empty
 * statement is sent for that purpose. It shares a packet with what follows it.
 */
const EMPTY_TEXT = '/* postgres-resolver */'
const EMPTY_STRINGS = [EMPTY_TEXT]

const filtered = new WeakSet<object>()

function hideFromDebug(settings: Settings): void {
  const { debug } = settings
  if (typeof debug !== 'function' || filtered.has(debug)) return
  const filter = (id: number, text: string, ...rest: unknown[]): unknown =>
    text === EMPTY_TEXT || debug(id, text, ...rest)
  filtered.add(filter)
  settings.debug = filter
}

export function createEmptyQuery(settings: Settings, onConnection?: (connection: Connection) => boolean): Query {
  hideFromDebug(settings)
  const empty = new (dialect().Query)(EMPTY_STRINGS, [], ignore)
  return Object.assign(empty, {
    executed: true,
    options: { simple: true, prepare: false, onexecute: onConnection },
    resolve: ignore,
    reject: ignore,
  })
}

/** Empties a query that the driver has queued. Cancelling it instead can leave its connection unusable for good. */
export function emptyOut(query: Query, target: DriverTarget): void {
  hideFromDebug(target.settings)
  Object.assign(query, {
    strings: EMPTY_STRINGS,
    args: [],
    tagged: false,
    options: { simple: true, prepare: false },
    cursorFn: undefined,
    onlyDescribe: false,
  })
}
