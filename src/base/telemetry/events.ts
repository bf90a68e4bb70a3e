import type { Role } from '../options/types.js'
import type { ReadReason } from './reasons.js'

/** Times are in seconds, here and in every event. */
export interface NodeStatus {
  name: string
  role: Role
  alive: boolean
  lag: number | null
  latency: number | null
  inFlight: number
  /** Why the node is down, or is up and gets no work. */
  error: string | null
  /** Whether freshness can be proved on this node, by LSN or by transaction id. */
  positions: boolean
  /** Whether `cluster.drain` has taken the node's reads away. */
  drained: boolean
}

/** The connection to the Redis or Valkey server that the `write_log` option names. */
export interface WriteLogStatus {
  state: 'connecting' | 'up' | 'down'
  /** Why the log is down. */
  error: string | null
  /** How often the log has failed since the client was made. */
  failures: number
}

/**
 * What `cluster.status()` returns.
 *
 * @example
 * for (const { name, error } of sql.cluster.status().nodes) if (error) console.log(`${name}: ${error}`)
 */
export interface ClusterStatus {
  /** There is a primary, and every node is up and in use. */
  healthy: boolean
  /** Whether writes had a node to go to when that was last known. Null before the first probes have answered. */
  hasPrimary: boolean | null
  /** Whether two nodes of the cluster are writable. */
  splitBrain: boolean
  /** How often writes have moved to another node since the client was made. */
  failovers: number
  /** Null without the `write_log` option. */
  writeLog: WriteLogStatus | null
  nodes: NodeStatus[]
  /** Reads that ran on the primary since the client was made, by reason. */
  primaryReads: Partial<Record<ReadReason, number>>
}

export type Outcome = 'ok' | 'error' | 'cancelled' | 'timeout' | 'shed'

/**
 * A query that has ended. The event has no SQL text, parameter or error message, which may hold the application's data.
 *
 * @example
 * sql.cluster.on('query', ({ node, reason, duration }) => console.log(node, reason, duration))
 */
export interface QueryEvent {
  /** The node of the last attempt, or null where none got the query. */
  node: string | null
  role: Role | null
  reason: ReadReason
  label: string | null
  /** The first keyword, such as SELECT. */
  command: string
  /** From the start of the query to its last hand-over to a node. */
  wait: number
  attempts: number
  duration: number
  outcome: Outcome
  /** The error's SQLSTATE or code. */
  code: string | null
  /** Whether a read ran on the primary because no replica would do. */
  fallback: boolean
  /** What kept a read waiting, or off the replicas: a table, or why a write counted as everything. */
  waitedFor: string | null
  server: { address: string; port: number | null; database: string | null } | null
}

export interface ClusterEvents {
  /** Every node has been probed once more. */
  probe: ClusterStatus
  up: { node: string; role: Role }
  down: { node: string; error: string }
  join: { node: string }
  leave: { node: string }
  role: { node: string; from: Role; to: Role }
  /** A replica has passed `max_lag`, or has returned. */
  lag: { node: string; lag: number | null; lagging: boolean }
  /** A replica's circuit breaker has opened or closed. */
  breaker: { node: string; open: boolean }
  failover: { from: string; to: string; timeline: number | null }
  /** Several nodes are writable. `primary` is the node that still gets the writes, or null where they are refused. */
  'split-brain': { nodes: string[]; primary: string | null }
  query: QueryEvent
}

export type EventName = keyof ClusterEvents

export type Listener<Name extends EventName> = (event: ClusterEvents[Name]) => unknown

/** What the metrics adapters need of a client. */
export interface Observable {
  readonly cluster: {
    status(options?: { wake?: boolean }): ClusterStatus
    on<Name extends EventName>(name: Name, listener: Listener<Name>): unknown
    off<Name extends EventName>(name: Name, listener: Listener<Name>): unknown
  }
}
