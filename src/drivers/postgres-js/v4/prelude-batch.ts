import type { Prelude } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { attributeTo } from '../errors.js'
import { type Query, settleWith } from '../internals.js'
import { createOwnQuery } from '../own-query.js'
import { isDirect } from '../pooler.js'
import type { DriverTarget } from '../target.js'
import { isStale } from './acquire.js'

/** Outside a transaction block, SET LOCAL and its kin raise a warning. */
const ONE_SELECT = /^\s*select\b[^;]*$/i

/** The driver settles the queries of a batch once more at its end, which a stand-in has no use for. */
const STAND_IN = {
  parts: undefined,
  timer: null,
  aborts: null,
  build: ignore,
  fulfil: ignore,
  fail: ignore,
  catch: ignore,
}

/**
 * Turns a plain read into a batch of its prelude and itself. The server takes that for one transaction and skips the
 * rest after an error, so it needs no BEGIN, no COMMIT and no connection of its own. A write might commit half-way.
 */
export function batchWithPrelude(attempt: Query, target: DriverTarget, prelude: Prelude): boolean {
  if (!isDirect(target.settings) || !canBatch(attempt, target, prelude)) return false
  const { resolve, reject } = attempt
  let read: Query

  const gather = (): void => {
    read = { ...attempt, ...STAND_IN, alone: read?.alone } as unknown as Query
    attempt.parts = [...prelude.statements.map((text) => createOwnQuery(target, text, ignore)), read]
  }
  const scatter = (): void => {
    attempt.parts = undefined
    attempt.state = read.state
    attempt.source = read.source
  }

  const onResults = (results: unknown): void => {
    scatter()
    resolve.call(attempt, (results as unknown[]).at(-1))
  }
  const onError = (error: unknown): void => {
    const isReads = Reflect.get(Object(error), 'index') === prelude.statements.length
    Reflect.deleteProperty(Object(error), 'index')
    scatter()
    read.connection = attempt.connection
    if (isReads && !attempt.timedOut && isStale(read, error)) {
      // An unnamed statement cannot be stale, so this happens once.
      attempt.options.prepare = false
      gather()
      target.handler(attempt)
    } else reject.call(attempt, isReads ? error : attributeTo(attempt, error))
  }
  settleWith(attempt, onResults, onError)
  gather()
  return true
}

function canBatch(query: Query, target: DriverTarget, prelude: Prelude): boolean {
  const { onlyReads, opensTransaction, accepts, statements } = prelude
  if (!onlyReads || !opensTransaction || accepts || target.queue || !(Number(target.settings.max_pipeline) > 1))
    return false
  if (query.options.simple || query.parts || query.cursorFn || query.forEachFn || query.onlyDescribe || query.trace)
    return false
  try {
    query.build?.()
  } catch {
    return false
  }
  return statements.every((text) => ONE_SELECT.test(text))
}
