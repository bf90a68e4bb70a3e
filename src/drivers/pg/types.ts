import type pg from 'pg'
import type { HealthOptions, NodeFields, NodeView, SharedOptions } from '../../base/options/types.js'
import type { Route, SessionOptions, ClusterView as SharedClusterView } from '../../client/types.js'
import type { ScopeOptions } from '../../execution/scope/options.js'
import type { TransactionOptions } from '../../execution/transaction/options.js'

/** pg's options for one node, with an address in `url`, in `connectionString`, or in `host` and `port`. */
export interface NodeOptions extends pg.PoolConfig, NodeFields {}

/** `undefined` is in the type for the sake of `process.env.REPLICA_URL`. An unset value throws INVALID_OPTIONS. */
export type NodeInput = string | NodeOptions | undefined

/** What can be queried on one node. */
export type Queryable = Pick<pg.ClientBase, 'query'>

export interface ResolverOptions extends Omit<SharedOptions<NodeInput, Queryable>, 'reserve'> {
  health?: HealthOptions<Queryable> | undefined
}

export interface PoolConfig extends pg.PoolConfig, ResolverOptions {}
export interface ClientConfig extends pg.ClientConfig, ResolverOptions {}
export interface ClusterNode extends NodeView<Queryable> {}
export interface ClusterView extends SharedClusterView<Queryable> {}

/** What the callback of `transaction` gets. */
export interface Transaction
  extends Pick<pg.ClientBase, 'query' | 'escapeIdentifier' | 'escapeLiteral' | 'getTypeParser' | 'setTypeParser'> {
  transaction: ResolverMembers['transaction']
  /** Runs after the outermost transaction has committed, unless this savepoint was rolled back. */
  afterCommit(hook: () => unknown): void
  /** Runs after the outermost transaction has ended, if it or this savepoint was rolled back. */
  afterRollback(hook: () => unknown): void
}

/** What a pool and a client both have. */
export interface ScopeMembers {
  readonly cluster: ClusterView
  /** Tells where a statement would go, and runs nothing. */
  route(text: string): Promise<Route>
  /** Runs `fn` in a scope, and returns what it returns. */
  with<T>(options: ScopeOptions, fn: () => T): T
  /** Runs `fn` in a scope whose reads wait only for its own writes, and for the token `after`. */
  session<T>(fn: () => T): T
  session<T>(options: SessionOptions, fn: () => T): T
  /** A short string that covers the session's writes so far, or outside one, all of them. */
  token(): Promise<string>
}

export interface ResolverMembers extends ScopeMembers {
  /** A transaction that every query on this pool inside `fn` joins, and every client that is checked out there. */
  transaction<T>(fn: (client: Transaction) => T): Promise<Awaited<T>>
  transaction<T>(options: TransactionOptions, fn: (client: Transaction) => T): Promise<Awaited<T>>
}

export interface Client extends ScopeMembers {}

/**
 * pg's `Client`. It connects to the current primary, and hands reads to a replica when that gives the same answer.
 *
 * @example
 * const client = new pg.Client({ connectionString: primaryUrl, replicas: [replicaUrl] })
 * await client.connect()
 */
export declare class Client extends pg.Client {
  constructor(config?: string | ClientConfig)
}

export interface Pool extends ResolverMembers {}

/**
 * pg's `Pool` of such clients. Its options, counters and events are pg's own.
 *
 * @example
 * const pool = new pg.Pool({ connectionString: primaryUrl, replicas: [replicaUrl] })
 * await pool.query('select * from users where id = $1', [1])
 */
export declare class Pool extends pg.Pool {
  constructor(config?: PoolConfig, Client?: typeof pg.Client)
  /** The same pool with every query on the primary. */
  get primary(): Pool
  /** The same pool with every query and transaction on a replica that is fresh enough. */
  get replica(): Pool
}
