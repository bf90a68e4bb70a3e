import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
import type { Channel, Connection, Query, Settings } from './internals.js'

/**
 * Version 3 shows a pooled connection only to a query without parameters, as it is being sent. A carrier is an
 * empty statement sent for that purpose. It shares a packet with what follows it.
 */
const CARRIER_TEXT = '/* postgres-resolver */'
const CARRIER_STRINGS = [CARRIER_TEXT]

const filtered = new WeakSet<object>()

function hideCarriersFromDebug(settings: Settings): void {
  const { debug } = settings
  if (typeof debug !== 'function' || filtered.has(debug)) return
  const filter = (id: number, text: string, ...rest: unknown[]): unknown =>
    text === CARRIER_TEXT || debug(id, text, ...rest)
  filtered.add(filter)
  settings.debug = filter
}

export function createCarrier(settings: Settings, onConnection?: (connection: Connection) => boolean): Query {
  hideCarriersFromDebug(settings)
  const carrier = new (dialect().Query)(CARRIER_STRINGS, [], ignore)
  return Object.assign(carrier, {
    executed: true,
    options: { simple: true, prepare: false, onexecute: onConnection },
    resolve: ignore,
    reject: ignore,
  })
}

/** Empties a query that version 3 has queued. Cancelling it instead can leave its connection unusable for good. */
export function turnIntoCarrier(query: Query, channel: Channel): void {
  hideCarriersFromDebug(channel.settings)
  Object.assign(query, {
    strings: CARRIER_STRINGS,
    args: [],
    tagged: false,
    options: { simple: true, prepare: false },
    cursorFn: undefined,
    onlyDescribe: false,
  })
}
