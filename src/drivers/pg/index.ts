import type * as driver from 'pg'
import type { ResolverError as OwnError } from '../../base/errors.js'
import type { Client as OwnClient } from './client.js'
import { type Module, plainModule } from './module.js'
import type { Pool as OwnPool } from './pool.js'
import type * as own from './types.js'

/** A module shaped like `pg`, whose pools and clients send reads to replicas and everything else to the primary. */
const pg: Module = plainModule

// biome-ignore lint/suspicious/noExplicitAny: pg's own default
type Any = any

declare namespace pg {
  export type Pool = OwnPool
  export type Client = OwnClient
  export type PoolConfig = own.PoolConfig
  export type ClientConfig = own.ClientConfig
  export type ConnectionConfig = own.ClientConfig
  export type ResolverError = OwnError

  export type BindConfig = driver.BindConfig
  export type ClientBase = driver.ClientBase
  export type Connection = driver.Connection
  export type CustomTypesConfig = driver.CustomTypesConfig
  export type DatabaseError = driver.DatabaseError
  export type Defaults = driver.Defaults
  export type ExecuteConfig = driver.ExecuteConfig
  export type FieldDef = driver.FieldDef
  export type MessageConfig = driver.MessageConfig
  export type Notification = driver.Notification
  export type PoolClient = driver.PoolClient
  export type PoolOptions = driver.PoolOptions
  export type Query<R extends driver.QueryResultRow = Any, I extends Any[] = Any> = driver.Query<R, I>
  export type QueryArrayConfig<I = Any[]> = driver.QueryArrayConfig<I>
  export type QueryArrayResult<R extends Any[] = Any[]> = driver.QueryArrayResult<R>
  export type QueryConfig<I = Any[]> = driver.QueryConfig<I>
  export type QueryConfigValues<T> = driver.QueryConfigValues<T>
  export type QueryParse = driver.QueryParse
  export type QueryResult<R extends driver.QueryResultRow = Any> = driver.QueryResult<R>
  export type QueryResultBase = driver.QueryResultBase
  export type QueryResultRow = driver.QueryResultRow
  export type Result<R extends driver.QueryResultRow = Any> = driver.Result<R>
  export type ResultBuilder<R extends driver.QueryResultRow = Any> = driver.ResultBuilder<R>
  export type Submittable = driver.Submittable
  export type TransactionStatus = driver.TransactionStatus
  export type TypeOverrides = driver.TypeOverrides
}

export default pg

export const withOptions: Module['withOptions'] = pg.withOptions
export const native: null = null

export type * from 'pg'
export {
  Connection,
  DatabaseError,
  defaults,
  escapeIdentifier,
  escapeLiteral,
  Query,
  Result,
  TypeOverrides,
  types,
} from 'pg'
export { ResolverError, type ResolverErrorCode } from '../../base/errors.js'
export type { CheckResult, Consistency, Logger } from '../../base/options/types.js'
export type { ClusterEvents, ClusterStatus, NodeStatus, QueryEvent } from '../../base/telemetry/events.js'
export type { Route, SessionOptions, WaitOptions } from '../../client/types.js'
export type { Criterion } from '../../cluster/status.js'
export type { ScopeOptions } from '../../execution/scope/options.js'
export type { TransactionOptions } from '../../execution/transaction/options.js'
export type { Reason } from '../../routing/verdict.js'
export { Client } from './client.js'
export type { Module } from './module.js'
export { Pool } from './pool.js'
export type {
  ClientConfig,
  ClientConfig as ConnectionConfig,
  ClusterNode,
  ClusterView,
  NodeInput,
  NodeOptions,
  PoolConfig,
  ResolverOptions,
  Transaction,
} from './types.js'
