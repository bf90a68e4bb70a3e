import pg from 'pg'
import { ignore } from '../../base/errors.js'
import { hostOf } from '../../client/host.js'
import { submit } from '../../client/queries.js'
import type { Resolver } from '../../client/resolver.js'
import type { Node } from '../../cluster/node.js'
import type { Caller, PgQuery } from './adapter/query.js'
import { call, enter } from './caller.js'
import type { Queryable } from './types.js'

/** What `node.sql` is: it runs each query on that node, with no client checked out. */
export function nodeClient(resolver: Resolver, node: Node, options: pg.ClientConfig): Queryable {
  const receiver = { submit: (query: PgQuery) => submit(hostOf(resolver), node, query) }
  const caller = (): Caller => ({
    types: options.types ?? pg.types,
    binary: false,
    queryTimeout: options.query_timeout ?? 0,
    statements: new Map(),
    enter,
    onNotice: ignore,
    onIdleLoss: ignore,
    onAnswer: ignore,
  })
  const query = (config: unknown, values?: unknown, callback?: unknown): unknown =>
    call(caller(), receiver, config, values, callback)
  return { query } as Queryable
}
