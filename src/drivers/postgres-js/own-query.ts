import { markLoginRefusal } from '../../base/driver/faults.js'
import type { TextRow } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { installationOf } from './installation.js'
import { type Query, type Settings, settleWith } from './internals.js'
import type { DriverTarget } from './target.js'

/** A statement that starts with this comment is hidden from the user's `debug` function. */
export const OWN_MARK = '/* postgres-resolver */'

const filtered = new WeakSet<object>()

export function hideFromDebug(settings: Settings): void {
  const { debug } = settings
  if (typeof debug !== 'function' || filtered.has(debug)) return
  const filter = (id: number, text: string, ...rest: unknown[]): void => {
    const start = text.indexOf(OWN_MARK)
    if (start !== 0) debug(id, start < 0 ? text : text.slice(0, start), ...rest)
  }
  filtered.add(filter)
  settings.debug = filter
}

/**
 * A statement of ours, to be handed straight to a pool, which keeps it off the driver's diagnostics channel.
 * The statement is unprepared, which every pooler allows. The rows of several statements come in one list.
 */
export function createOwnQuery(
  target: DriverTarget,
  text: string,
  onRows: (rows: TextRow[]) => void,
  onError: (error: unknown) => void = ignore,
): Query {
  const { settings } = target
  const isObserved = typeof settings.debug === 'function'
  if (isObserved) hideFromDebug(settings)
  const query = installationOf(settings).createUnawaited([isObserved ? `${OWN_MARK} ${text}` : text], target.direct)
  const rows: TextRow[] = []
  let isSettled = false
  // The drivers may settle a query twice. Version 4 sends nothing more on a held connection until `onwrite` is called.
  const isFirst = (): boolean => {
    query.onwrite?.()
    if (isSettled) return false
    isSettled = query.settled = true
    return true
  }

  query.options = { simple: true, prepare: false }
  // Version 4 starts its `query_timeout` for a query that has no timer.
  query.timer = true as unknown as NodeJS.Timeout
  query.isRaw = query.untransformed = true
  settleWith(
    query,
    () => isFirst() && onRows(rows),
    (error) => {
      if (query.state === null) markLoginRefusal(error)
      if (isFirst()) onError(error)
    },
  )
  const get = rowCollector(settings, rows)
  if (settings.transform.row.from) Object.defineProperty(query, 'forEachFn', { get })
  else query.forEachFn = get()
  return query
}

/**
 * Makes the getter of a `forEachFn` that adds raw rows as text. Version 3 gives even those to the user's transform,
 * just after it has read that field, so the transform is put away until the row has come.
 */
export function rowCollector(settings: Settings, rows: TextRow[]): () => (row: unknown) => void {
  const transform = settings.transform.row
  const { from } = transform
  const collect = (row: unknown): void => {
    if (from) transform.from = from
    rows.push((row as (Buffer | null)[]).map((value) => value?.toString() ?? null))
  }
  return () => {
    if (from) transform.from = undefined
    return collect
  }
}

export function runOwnQuery(
  target: DriverTarget,
  text: string,
  values: string[] = [],
  prepare = false,
): Promise<TextRow[]> {
  return new Promise((resolve, reject) => {
    const query = createOwnQuery(target, text, resolve, (error) => {
      reject(error)
      target.onError?.(error)
    })
    query.args = values
    query.options = { simple: values.length === 0 && !prepare, prepare }
    target.handler(query)
  })
}
