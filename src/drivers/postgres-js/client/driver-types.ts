import type driver from 'postgres'
import type { NoTypes } from './types.js'

/** The driver's types under their own names, whichever major version is installed. */

// biome-ignore lint/suspicious/noExplicitAny: the driver's own default
export type Anything = any

export type AuthNotImplementedError = driver.AuthNotImplementedError
export type Column<T extends string> = driver.Column<T>
export type ColumnInfo = driver.ColumnInfo
export type ColumnList<T> = driver.ColumnList<T>
export type ConnectionError = driver.ConnectionError
export type ConnectionParameters = driver.ConnectionParameters
type DriverError = driver.Error

export type { DriverError as Error }

export type EscapableArray = driver.EscapableArray
export type ExecutionResult<T> = driver.ExecutionResult<T>
export type Fragment = driver.Fragment
export type GenericError = driver.GenericError
export type Helper<T, U extends readonly unknown[] = T[]> = driver.Helper<T, U>
export type JSONValue = driver.JSONValue
export type LargeObject = driver.LargeObject
export type ListenMeta = driver.ListenMeta
export type ListenRequest = driver.ListenRequest
export type MaybeRow = driver.MaybeRow
export type NotSupportedError = driver.NotSupportedError
export type Notice = driver.Notice
export type Parameter<T = driver.SerializableParameter> = driver.Parameter<T>
export type ParameterOrFragment<T> = driver.ParameterOrFragment<T>
export type ParameterOrJSON<T> = driver.ParameterOrJSON<T>
export type ParsedOptions<T extends Record<string, unknown> = NoTypes> = driver.ParsedOptions<T>
export type PendingDescribeQuery = driver.PendingDescribeQuery
export type PendingQuery<T extends readonly driver.MaybeRow[]> = driver.PendingQuery<T>
export type PendingQueryModifiers<T extends readonly unknown[]> = driver.PendingQueryModifiers<T>
export type PendingRawQuery<T extends readonly driver.MaybeRow[]> = driver.PendingRawQuery<T>
export type PendingRequest = driver.PendingRequest
export type PendingValuesQuery<T extends readonly driver.MaybeRow[]> = driver.PendingValuesQuery<T>
export type PostgresType<T = Anything> = driver.PostgresType<T>
export type RawRowList<T extends readonly unknown[]> = driver.RawRowList<T>
export type RelationInfo = driver.RelationInfo
export type ReplicationEvent = driver.ReplicationEvent
export type ReservedSql<T extends Record<string, unknown> = NoTypes> = driver.ReservedSql<T>
export type ResultMeta<T extends number | null> = driver.ResultMeta<T>
export type ResultQueryMeta<T extends number | null, U> = driver.ResultQueryMeta<T, U>
export type Row = driver.Row
export type RowList<T extends readonly unknown[]> = driver.RowList<T>
export type Serializable = driver.Serializable
export type SerializableParameter<T = never> = driver.SerializableParameter<T>
export type Sql<T extends Record<string, unknown> = NoTypes> = driver.Sql<T>
export type State = driver.State
export type Statement = driver.Statement
export type SubscriptionHandle = driver.SubscriptionHandle
export type TransactionSql<T extends Record<string, unknown> = NoTypes> = driver.TransactionSql<T>
export type Transform = driver.Transform
export type UnsafeQueryOptions = driver.UnsafeQueryOptions
export type ValuesRowList<T extends readonly unknown[]> = driver.ValuesRowList<T>

// Each of these is missing from some supported version. The comments are kept in the declarations, where they matter.
/** @ts-ignore */
export type ArrayParameter<T extends readonly unknown[] = readonly unknown[]> = driver.ArrayParameter<T>
/** @ts-ignore */
export type ConnectTrace = driver.ConnectTrace
/** @ts-ignore */
export type ISql<T extends Record<string, unknown> = NoTypes> = driver.ISql<T>
/** @ts-ignore */
export type Leasing<T> = driver.Leasing<T>
/** @ts-ignore */
export type NoticeEvent = driver.NoticeEvent
/** @ts-ignore */
export type PoolEvent = driver.PoolEvent
/** @ts-ignore */
export type PoolStats = driver.PoolStats
/** @ts-ignore */
export type QueryParsers = driver.QueryParsers
/** @ts-ignore */
export type QueryTrace = driver.QueryTrace
/** @ts-ignore */
export type SocketLike = driver.SocketLike
/** @ts-ignore */
export type SSL = driver.SSL
/** @ts-ignore */
export type TransactionInfo = driver.TransactionInfo
/** @ts-ignore */
export type TransactionTrace = driver.TransactionTrace
/** @ts-ignore */
export type TransformOptions = driver.TransformOptions
