import driver from 'postgres'
import { ResolverError as OwnError } from './base/errors.js'
import { connect } from './drivers/postgres-js/client/connect.js'
import type * as types from './drivers/postgres-js/client/driver-types.js'
import type { ResolverOptions } from './drivers/postgres-js/client/options.js'
import type { ResolverSql as Client, NoTypes } from './drivers/postgres-js/client/types.js'

type CustomTypes = Record<string, driver.PostgresType>

/** The value types of the user's custom types, as the installed driver works them out. */
type ValueTypes<T extends CustomTypes> = ReturnType<typeof driver<T>> extends driver.Sql<infer Types> ? Types : never

/** The options of postgres.js, and the resolver's beside them. */
export type Options<T extends CustomTypes = NoTypes> = driver.Options<T> & ResolverOptions

/**
 * A postgres.js client that sends reads to replicas and everything else to the primary.
 * With none of the resolver's options it is a plain client.
 *
 * @example
 * ```ts
 * const sql = postgres(process.env.DATABASE_URL, { replicas: process.env.REPLICA_URLS })
 * await sql`insert into notes (body) values ('hello')` // on the primary
 * const notes = await sql`select * from notes` // on a replica that has that row, or else on the primary
 * ```
 */
function postgres<T extends CustomTypes = NoTypes>(options?: Options<T>): Client<ValueTypes<T>>
function postgres<T extends CustomTypes = NoTypes>(url: string | undefined, options?: Options<T>): Client<ValueTypes<T>>
function postgres(first?: unknown, second?: unknown): unknown {
  return connect(first, second)
}

declare namespace postgres {
  // biome-ignore lint/suspicious/noShadowRestrictedNames: the driver's name for it
  export const BigInt: typeof driver.BigInt
  export const camel: typeof driver.camel
  export const fromCamel: typeof driver.fromCamel
  export const fromKebab: typeof driver.fromKebab
  export const fromPascal: typeof driver.fromPascal
  export const kebab: typeof driver.kebab
  export const pascal: typeof driver.pascal
  export const toCamel: typeof driver.toCamel
  export const toKebab: typeof driver.toKebab
  export const toPascal: typeof driver.toPascal
  export const PostgresError: typeof driver.PostgresError
  export const ResolverError: typeof OwnError

  export type PostgresError = driver.PostgresError
  export type ResolverError = OwnError
  export type ResolverSql<T extends Record<string, unknown> = NoTypes> = Client<T>
  export type Options<T extends CustomTypes = NoTypes> = driver.Options<T> & ResolverOptions

  export type ArrayParameter<T extends readonly unknown[] = readonly unknown[]> = types.ArrayParameter<T>
  export type AuthNotImplementedError = types.AuthNotImplementedError
  export type Column<T extends string> = types.Column<T>
  export type ColumnInfo = types.ColumnInfo
  export type ColumnList<T> = types.ColumnList<T>
  export type ConnectTrace = types.ConnectTrace
  export type ConnectionError = types.ConnectionError
  export type ConnectionParameters = types.ConnectionParameters
  export type Error = types.Error
  export type EscapableArray = types.EscapableArray
  export type ExecutionResult<T> = types.ExecutionResult<T>
  export type Fragment = types.Fragment
  export type GenericError = types.GenericError
  export type Helper<T, U extends readonly unknown[] = T[]> = types.Helper<T, U>
  export type ISql<T extends Record<string, unknown> = NoTypes> = types.ISql<T>
  export type JSONValue = types.JSONValue
  export type LargeObject = types.LargeObject
  export type Leasing<T> = types.Leasing<T>
  export type ListenMeta = types.ListenMeta
  export type ListenRequest = types.ListenRequest
  export type MaybeRow = types.MaybeRow
  export type NotSupportedError = types.NotSupportedError
  export type Notice = types.Notice
  export type NoticeEvent = types.NoticeEvent
  export type Parameter<T = driver.SerializableParameter> = types.Parameter<T>
  export type ParameterOrFragment<T> = types.ParameterOrFragment<T>
  export type ParameterOrJSON<T> = types.ParameterOrJSON<T>
  export type ParsedOptions<T extends Record<string, unknown> = NoTypes> = types.ParsedOptions<T>
  export type PendingDescribeQuery = types.PendingDescribeQuery
  export type PendingQuery<T extends readonly driver.MaybeRow[]> = types.PendingQuery<T>
  export type PendingQueryModifiers<T extends readonly unknown[]> = types.PendingQueryModifiers<T>
  export type PendingRawQuery<T extends readonly driver.MaybeRow[]> = types.PendingRawQuery<T>
  export type PendingRequest = types.PendingRequest
  export type PendingValuesQuery<T extends readonly driver.MaybeRow[]> = types.PendingValuesQuery<T>
  export type PoolEvent = types.PoolEvent
  export type PoolStats = types.PoolStats
  export type PostgresType<T = types.Anything> = types.PostgresType<T>
  export type QueryParsers = types.QueryParsers
  export type QueryTrace = types.QueryTrace
  export type RawRowList<T extends readonly unknown[]> = types.RawRowList<T>
  export type RelationInfo = types.RelationInfo
  export type ReplicationEvent = types.ReplicationEvent
  export type ReservedSql<T extends Record<string, unknown> = NoTypes> = types.ReservedSql<T>
  export type ResultMeta<T extends number | null> = types.ResultMeta<T>
  export type ResultQueryMeta<T extends number | null, U> = types.ResultQueryMeta<T, U>
  export type Row = types.Row
  export type RowList<T extends readonly unknown[]> = types.RowList<T>
  export type SSL = types.SSL
  export type Serializable = types.Serializable
  export type SerializableParameter<T = never> = types.SerializableParameter<T>
  export type SocketLike = types.SocketLike
  export type Sql<T extends Record<string, unknown> = NoTypes> = types.Sql<T>
  export type State = types.State
  export type Statement = types.Statement
  export type SubscriptionHandle = types.SubscriptionHandle
  export type TransactionInfo = types.TransactionInfo
  export type TransactionSql<T extends Record<string, unknown> = NoTypes> = types.TransactionSql<T>
  export type TransactionTrace = types.TransactionTrace
  export type Transform = types.Transform
  export type TransformOptions = types.TransformOptions
  export type UnsafeQueryOptions = types.UnsafeQueryOptions
  export type ValuesRowList<T extends readonly unknown[]> = types.ValuesRowList<T>
}

Object.assign(postgres, driver, { ResolverError: OwnError })
Object.defineProperty(postgres, 'default', { value: postgres })

export const PostgresError: typeof driver.PostgresError = driver.PostgresError
export type PostgresError = driver.PostgresError

export default postgres

export { ResolverError } from './base/errors.js'
export type * from './drivers/postgres-js/client/driver-types.js'
export type { ClusterNode, NodeInput, NodeOptions, ResolverOptions } from './drivers/postgres-js/client/options.js'
export type { ClusterView, PreparedStatement, ResolverSql, Transaction } from './drivers/postgres-js/client/types.js'
export type * from './drivers/public-types.js'
// `require` gives the function itself, as it does for the driver.
export { postgres as 'module.exports' }
