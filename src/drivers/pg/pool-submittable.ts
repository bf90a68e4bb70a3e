import type pg from 'pg'
import { ignore } from '../../base/errors.js'
import { currentFrame } from '../../execution/scope/scope.js'
import { type QueryArguments, startQuery } from './adapter/create-query.js'
import { cursorIn } from './adapter/cursor-query.js'
import type { PgModule, Submittable } from './adapter/internals.js'
import type { Caller, PgQuery } from './adapter/query.js'
import { sessionOf } from './session.js'

/**
 * `pool.query` for a cursor or a stream. It returns the object, as pg's types say, and releases the client when the
 * query has ended. pg's own pool waits for a callback that cursors and COPY streams never make.
 */
export function submitOnPool(driver: PgModule, pool: pg.Pool, args: QueryArguments): unknown {
  const [submittable, values, callback] = args as [Submittable, unknown, unknown]
  let client: pg.PoolClient | undefined
  let isAnswered = false
  const callsBack = cursorIn(submittable) !== submittable && !/^\s*copy\b/i.test(String(submittable.text))
  if (callsBack && !submittable.callback && typeof values !== 'function' && !callback) makeThenable(submittable)

  const caller: Caller = {
    driver,
    types: { getTypeParser: (oid, format) => (client ?? driver.types).getTypeParser(oid, format) },
    binary: false,
    queryTimeout: pool.options.query_timeout ?? 0,
    statements: new Map(),
    onNotice: (notice) => client && sessionOf(client)?.onNotice(notice),
    onAnswer(query) {
      isAnswered = true
      if (client) sessionOf(client)?.onAnswer(query)
      client?.off('error', ignore).release(query.stopped)
    },
  }
  const submit = (query: PgQuery): void =>
    pool.connect((error, given, release) => {
      if (given === undefined) return query.reject(error)
      if (isAnswered) return release()
      client = given.on('error', ignore)
      sessionOf(given)?.submit(query)
    })
  return startQuery(caller, currentFrame(), args, submit)
}

/** For an object that does call back, pg's pool returns a promise of the result. */
function makeThenable(submittable: Submittable): void {
  const outcome = new Promise((resolve, reject) => {
    submittable.callback = (error, result) => (error ? reject(error) : resolve(result))
  })
  outcome.catch(ignore)
  for (const name of ['then', 'catch', 'finally'] as const)
    Object.defineProperty(submittable, name, { value: outcome[name].bind(outcome), configurable: true })
}
