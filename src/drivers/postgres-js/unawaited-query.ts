import { ignore } from '../../base/errors.js'
import type { Handler, Query, QueryClass } from './internals.js'

/** Makes a started query that nobody awaits. Its errors point to where `original` was made. */
export type CreateUnawaited = (strings: readonly string[], handler: Handler, original?: Query) => Query

function deactivate(this: { active: boolean }): void {
  this.active = false
}

/**
 * Version 3 only reads and writes a query's fields. One of its own class, which is a promise, costs about as much to make
 * and to collect as to run.
 */
class BareQuery {
  tagged = false
  args: readonly unknown[] = []
  canceller = undefined
  options = {}
  state = null
  statement = null
  resolve = deactivate
  reject = deactivate
  active = false
  cancelled = null
  executed = true
  signature = ''

  constructor(
    public strings: readonly string[],
    public handler: Handler,
    private readonly original: Query | undefined,
  ) {}

  /** The driver keeps the text of every failed query whose origin it has read. */
  get origin(): string {
    return this.original?.origin ?? ''
  }

  /** A transaction calls this on each query that it is given. */
  catch(): void {}
}

export const createBareQuery: CreateUnawaited = (strings, handler, original) =>
  new BareQuery(strings, handler, original) as unknown as Query

/** Version 4 calls a query's methods too. */
export function unawaitedOf(Query: QueryClass): CreateUnawaited {
  return (strings, handler) => {
    const query = new Query(strings, [], handler)
    query.executed = true
    query.fail = ignore
    return query
  }
}
