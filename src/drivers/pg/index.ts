import type * as driver from 'pg'
import installed from 'pg'
import type { ResolverError as OwnError } from '../../base/errors.js'
import { originalOf } from '../registry.js'
import { createModule, type Module } from './module.js'
import type * as own from './types.js'

/** A module shaped like `pg`, whose pools and clients send reads to replicas and everything else to the primary. */
const pg: Module = createModule(originalOf(installed))

// biome-ignore lint/suspicious/noExplicitAny: pg's own default
type Any = any

declare namespace pg {
  export type Pool = own.Pool
  export type Client = own.Client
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

// Older versions of pg have no named exports that an ES module could pass on.
export const Pool: typeof own.Pool = pg.Pool
export const Client: typeof own.Client = pg.Client
export const Connection: typeof driver.Connection = pg.Connection
export const DatabaseError: typeof driver.DatabaseError = pg.DatabaseError
export const Query: typeof driver.Query = pg.Query
export const Result: typeof driver.Result = pg.Result
export const TypeOverrides: typeof driver.TypeOverrides = pg.TypeOverrides
export const defaults: typeof driver.defaults = pg.defaults
export const escapeIdentifier: typeof driver.escapeIdentifier = pg.escapeIdentifier
export const escapeLiteral: typeof driver.escapeLiteral = pg.escapeLiteral
export const types: typeof driver.types = pg.types

export type Pool = own.Pool
export type Client = own.Client
export type Connection = driver.Connection
export type DatabaseError = driver.DatabaseError
export type Query<R extends driver.QueryResultRow = Any, I extends Any[] = Any> = driver.Query<R, I>
export type Result<R extends driver.QueryResultRow = Any> = driver.Result<R>
export type TypeOverrides = driver.TypeOverrides

export type * from 'pg'
export { ResolverError } from '../../base/errors.js'
export type * from '../public-types.js'
export type { Module } from './module.js'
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
