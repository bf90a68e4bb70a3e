import pg from 'pg'
import { ignore } from '../../base/errors.js'
import { cursorIn } from './adapter/cursor-query.js'
import type { Submittable } from './adapter/internals.js'
import type { Caller, PgQuery } from './adapter/query.js'
import { call, enter } from './caller.js'
import type { OnClient } from './checkout.js'
import { sessions } from './session.js'

/**
 * `pool.query` for a cursor or a stream. It returns the object, as pg's types say, and releases the client when the
 * query has ended. pg's own pool waits for a callback that cursors and COPY streams never make.
 */
export function submitOnPool(
  connect: (callback: OnClient) => void,
  options: pg.PoolConfig,
  submittable: Submittable,
  values: unknown,
  callback: unknown,
): unknown {
  let client: pg.PoolClient | undefined
  let isAnswered = false
  const callsBack = cursorIn(submittable) !== submittable && !/^\s*copy\b/i.test(String(submittable.text))
  if (callsBack && !submittable.callback && typeof values !== 'function' && !callback) makeThenable(submittable)

  const caller: Caller = {
    types: { getTypeParser: (oid, format) => (client ?? pg.types).getTypeParser(oid, format) },
    binary: false,
    queryTimeout: options.query_timeout ?? 0,
    statements: new Map(),
    enter,
    onNotice: (notice) => client?.emit('notice', notice),
    onIdleLoss: ignore,
    onAnswer(query) {
      isAnswered = true
      if (client) sessions.get(client)?.onAnswer(query)
      client?.off('error', ignore).release(query.stopped)
    },
  }
  const submit = (query: PgQuery): void =>
    connect((error, given, release) => {
      if (given === undefined) return query.reject(error)
      if (isAnswered) return release?.()
      client = given.on('error', ignore)
      sessions.get(given)?.submit(query)
    })
  return call(caller, { submit }, submittable, values, callback)
}

/** For those that do call back, pg's pool returns a promise of the result. */
function makeThenable(submittable: Submittable): void {
  const outcome = new Promise((resolve, reject) => {
    submittable.callback = (error, result) => (error ? reject(error) : resolve(result))
  })
  outcome.catch(ignore)
  for (const name of ['then', 'catch', 'finally'] as const)
    Object.defineProperty(submittable, name, { value: outcome[name].bind(outcome), configurable: true })
}
