export type Role = 'primary' | 'replica' | 'unknown'

/** `'strong'` sees every commit by anyone that came before the read. `'eventual'` never waits. */
export type Consistency = 'read-your-writes' | 'eventual' | 'strong'

export type ParserName = 'auto' | 'pgsql-ast-parser' | 'libpg-query'

export type NamePattern = string | RegExp

/** What a node takes beside its driver's options. Its address is in `url`, or in `host` and `port`. */
export interface NodeFields {
  url?: string | undefined
  /** Shown in status, errors and metrics. Defaults to `host:port`. */
  name?: string | undefined
  /** This node's share of the traffic. Defaults to 1. */
  weight?: number | undefined
  /** Several servers answer at this address, so an LSN seen on one connection says nothing of another. */
  balanced?: boolean | undefined
}

/** A node, as a balancer and `sql.cluster` show it. The figures are live. */
export interface NodeView<Client = unknown> {
  readonly name: string
  /** A client whose every query runs on this node. */
  readonly sql: Client
  readonly role: Role
  readonly weight: number
  /** Seconds behind the primary, or null where that is not known. */
  readonly lag: number | null
  /** A probe's round trip in seconds, or null before the first. */
  readonly latency: number | null
  readonly inFlight: number
}

export type BalancerName = 'round-robin' | 'random' | 'least-busy' | 'lowest-latency' | 'lowest-lag'

export type BalancerFunction<Client = unknown> = (candidates: NodeView<Client>[]) => NodeView<Client> | undefined

export interface CheckResult {
  role?: 'primary' | 'replica' | undefined
  /** In seconds. */
  lag?: number | null | undefined
}

/** Gets a client on the node's probe connection. Throwing, or returning false, marks the node as down. */
export type HealthCheck<Client = unknown> = (sql: Client, node: NodeView<Client>) => unknown

export interface HealthOptions<Client> {
  interval?: number | undefined
  timeout?: number | undefined
  /** How long a write or a transaction stays on a node that answers nothing. */
  abandon_after?: number | undefined
  /** Replaces the built-in probe, and may return a `CheckResult`. */
  check?: HealthCheck<Client> | undefined
}

export type LogLevel = 'debug' | 'info' | 'warn' | 'error'

export type Logger = Record<LogLevel, (fields: object, message: string) => void>

/** A client of the `redis` or `ioredis` package, described here so that neither has to be installed. */
export interface RedisClient {
  sendCommand(...command: never[]): unknown
}

/** The options of every entry point. Times are in seconds. docs/options.md has the defaults. */
export interface SharedOptions<NodeInput, Client> {
  /** An array of nodes, or URLs separated by commas or white space. An empty string or `undefined` means none. */
  replicas?: string | readonly NodeInput[] | undefined
  /** The node for writes, or several for a multi-primary set-up. Defaults to the driver's own address. */
  primary?: NodeInput | readonly NodeInput[]
  /** Nodes whose roles are to be detected, or a function that is polled for them. */
  nodes?: readonly NodeInput[] | (() => readonly NodeInput[] | Promise<readonly NodeInput[]>) | undefined
  balancer?: BalancerName | BalancerFunction<Client> | undefined
  consistency?: Consistency | undefined
  /** Outside a session, which writes a read waits for: those that could change its answer, or all. */
  wait_for?: 'related' | 'all' | undefined
  /**
   * A `redis://` or `rediss://` URL, or a client of `redis` or `ioredis`. Processes that share the log see each other's
   * writes. An empty string or `undefined` means none.
   */
  write_log?: string | RedisClient | undefined
  /** How long a read may wait for a replica to catch up before it uses the primary. */
  max_wait?: number | undefined
  /** A replica that is more seconds behind than this gets no reads. */
  max_lag?: number | undefined
  /** Whether reads may use the primary when no replica will do. */
  fallback?: boolean | undefined
  /** With no primary reachable, whether a read that cannot be proved fresh may use the most advanced replica. */
  allow_stale?: boolean | undefined
  /** Whether replicas stay unused until the primary has answered once, so that they can be compared with it. */
  verify_replicas?: boolean | undefined
  /** How many further nodes a failed read may try. */
  retries?: number | undefined
  /** Whether writes follow a promotion. */
  failover?: boolean | undefined
  /** How long a write waits for a primary. */
  failover_timeout?: number | undefined
  health?: HealthOptions<Client> | undefined
  /** Overrules the routing of a statement. Called once for each distinct text. */
  classify?: ((text: string) => 'read' | 'write' | undefined) | undefined
  /** Functions that are safe on a replica, whatever the catalog says. */
  read_functions?: readonly NamePattern[] | undefined
  /** Functions that must run on the primary, whatever the catalog says. */
  write_functions?: readonly NamePattern[] | undefined
  /** Tables that are always read on the primary. */
  primary_tables?: readonly NamePattern[] | undefined
  /** The share of eligible reads that use replicas, from 0 to 1. A function is asked for each read. */
  offload?: number | (() => number) | undefined
  /** `'split'` lets a transaction's reads use a replica until the transaction first writes or locks. */
  transactions?: 'primary' | 'split' | undefined
  /** Where a transaction runs that is declared read-only, and not serializable. */
  read_only_transactions?: 'primary' | 'replica' | undefined
  /** `'lazy'` has a reserved connection hold nothing until a statement needs the primary. */
  reserve?: 'primary' | 'lazy' | undefined
  /** What to do after `SET` and the like on the pool. */
  session_state?: 'pin' | 'ignore' | undefined
  parser?: ParserName | undefined
  /** How many statements one node may have in flight. Further ones are refused at once with OVERLOADED. */
  max_in_flight?: number | undefined
  logger?: Logger | undefined
}
