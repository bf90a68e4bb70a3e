import { ignore } from '../../../base/errors.js'
import type { Connection, Query, Settings } from '../internals.js'
import { hideFromDebug, OWN_MARK } from '../own-query.js'
import type { DriverTarget } from '../target.js'
import { createBareQuery } from '../unawaited-query.js'

/**
 * The driver shows a pooled connection only to a query without parameters, as it is being sent. An empty
 * statement is sent for that purpose. It shares a packet with what follows it.
 */
const EMPTY_STRINGS = [OWN_MARK]

export function createEmptyQuery(settings: Settings, onConnection?: (connection: Connection) => boolean): Query {
  hideFromDebug(settings)
  const empty = createBareQuery(EMPTY_STRINGS, ignore)
  empty.options = { simple: true, prepare: false, onexecute: onConnection }
  empty.resolve = ignore
  empty.reject = ignore
  return empty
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
