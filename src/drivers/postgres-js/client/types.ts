import type postgres from 'postgres'
import type { Route, SessionOptions, ClusterView as SharedClusterView } from '../../../client/types.js'
import type { ScopeOptions } from '../../../execution/scope/options.js'
import type { TransactionOptions } from '../../../execution/transaction/options.js'

// biome-ignore lint/complexity/noBannedTypes: the driver's own default for "no custom types"
export type NoTypes = {}

export interface PreparedStatement<Rows extends postgres.Row[] = postgres.Row[]> {
  execute(args?: readonly unknown[]): postgres.PendingQuery<Rows>
  /** Makes later calls of `execute` reject. The connections keep the statement until the driver drops it. */
  close(): Promise<void>
}

export interface ClusterView extends SharedClusterView<postgres.Sql> {}

export type Transaction<Types extends Record<string, unknown> = NoTypes> = postgres.TransactionSql<Types> & {
  /** Runs after the outermost transaction has committed, unless this savepoint was rolled back. */
  afterCommit(hook: () => unknown): void
  /** Runs after the outermost transaction has ended, if it or this savepoint was rolled back. */
  afterRollback(hook: () => unknown): void
}

type Settled<T> =
  Awaited<T> extends infer Result
    ? Result extends readonly Promise<unknown>[]
      ? { -readonly [K in keyof Result]: Awaited<Result[K]> }
      : Result
    : never

export interface ResolverMembers<Types extends Record<string, unknown> = NoTypes> {
  /** The same client with every query on the primary. */
  readonly primary: ResolverSql<Types>
  /** The same client with every query and transaction on a replica that is fresh enough. */
  readonly replica: ResolverSql<Types>
  readonly cluster: ClusterView
  /**
   * Tells where a statement would go, and runs nothing.
   *
   * @example
   * ```ts
   * const { target, reason } = await sql.route('select * from notes for update')
   * ```
   */
  route(text: string): Promise<Route>
  /** Has every reachable node parse and describe the statement. */
  prepareStatement<Rows extends postgres.Row[] = postgres.Row[]>(text: string): Promise<PreparedStatement<Rows>>
  /**
   * Runs `fn` in a scope, and returns what `fn` returns.
   *
   * @example
   * ```ts
   * await sql.with({ role: 'tenant', settings: { 'app.tenant': 'acme' } }, () => sql`select * from invoices`)
   * ```
   */
  with<T>(options: ScopeOptions, fn: () => T): T
  /** Runs `fn` in a scope whose reads wait only for its own writes, and for the token `after`. */
  session<T>(fn: () => T): T
  session<T>(options: SessionOptions, fn: () => T): T
  /**
   * A short string that covers the session's writes so far, or outside a session, the client's.
   *
   * @example
   * ```ts
   * const after = await sql.token()
   * await sql.session({ after }, () => sql`select * from notes`) // in any process
   * ```
   */
  token(): Promise<string>
  /**
   * A transaction that every query on this client inside `fn` joins.
   *
   * @example
   * ```ts
   * await sql.transaction(async () => {
   *   await sql`insert into notes (body) values ('hello')`
   *   await sql`update counts set notes = notes + 1`
   * })
   * ```
   */
  transaction<T>(fn: (sql: Transaction<Types>) => T): Promise<Settled<T>>
  transaction<T>(options: TransactionOptions, fn: (sql: Transaction<Types>) => T): Promise<Settled<T>>
}

/** What `postgres()` returns: every member of a postgres.js client, and the resolver's. */
export interface ResolverSql<Types extends Record<string, unknown> = NoTypes>
  extends postgres.Sql<Types>,
    ResolverMembers<Types> {}
