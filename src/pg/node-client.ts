import pg from 'pg'
import type { Caller, PgQuery } from '../adapters/pg/query.js'
import { hostOf } from '../api/host.js'
import { submit } from '../api/queries.js'
import type { Node } from '../cluster/node.js'
import { ignore } from '../errors.js'
import type { Resolver } from '../resolver.js'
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
