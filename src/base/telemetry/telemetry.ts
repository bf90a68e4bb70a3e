import { channel } from 'node:diagnostics_channel'
import { AsyncContext } from '../async-context.js'
import { ignore, ResolverError } from '../errors.js'
import type { Logger, LogLevel } from '../options/types.js'
import type { ClusterEvents, EventName, Listener, QueryEvent, WriteLogStatus } from './events.js'
import { ReadCounts } from './read-report.js'
import type { ReadReason } from './reasons.js'

const queryChannel = channel('postgres-resolver:query')

const READS_BEFORE_ADVICE = 50

type Change = Exclude<EventName, 'probe' | 'query'>

const LOG_LINES: { [Name in Change]: (event: ClusterEvents[Name]) => [LogLevel, string] } = {
  up: () => ['info', 'node is up'],
  down: () => ['warn', 'node is down'],
  join: () => ['info', 'node joined'],
  leave: () => ['info', 'node left'],
  role: () => ['info', 'node changed its role'],
  lag: ({ lagging }) => (lagging ? ['warn', 'replica is past max_lag'] : ['info', 'replica has caught up']),
  breaker: ({ open }) =>
    open ? ['warn', 'replica keeps failing queries and is taken out'] : ['info', 'replica answers queries again'],
  failover: () => ['warn', 'writes follow a new primary'],
  'split-brain': ({ nodes, primary }) => [
    'error',
    `split brain: ${nodes.join(' and ')} are all writable. ${
      primary === null
        ? 'Writes are refused'
        : `Writes go to ${primary}, and are lost if another of them is the real primary`
    }. Stop the node that is not the primary, or make it a standby.`,
  ],
}

const EVENT_NAMES = ['probe', 'query', ...Object.keys(LOG_LINES)]

/** A client's events and log lines. Whatever a listener or the logger throws changes nothing. */
export class Telemetry {
  readonly reads = new ReadCounts()
  /** Replaced by the shared write log, where there is one. */
  writeLogStatus: () => WriteLogStatus | null = () => null
  private readonly listeners = new Map<EventName, Set<Listener<never>>>()
  private readonly origin = new AsyncContext()
  private readonly warned = new Set<string>()
  private hasQueryListeners = false

  constructor(
    private readonly logger: Logger | undefined,
    private readonly hasReplicas = false,
  ) {}

  /** No event is built for a query unless this is true when it starts. */
  get observesQueries(): boolean {
    return this.hasQueryListeners || queryChannel.hasSubscribers
  }

  on<Name extends EventName>(name: Name, listener: Listener<Name>): void {
    if (!EVENT_NAMES.includes(name) || typeof listener !== 'function') {
      throw new ResolverError(
        'INVALID_OPTIONS',
        `cluster.on takes a function and one of these events: ${EVENT_NAMES.join(', ')}.`,
      )
    }
    this.listeners.set(name, new Set(this.listeners.get(name)).add(listener))
    this.hasQueryListeners = this.isHeard('query')
  }

  off<Name extends EventName>(name: Name, listener: Listener<Name>): void {
    this.listeners.get(name)?.delete(listener)
    this.hasQueryListeners = this.isHeard('query')
  }

  isHeard(name: EventName): boolean {
    return (this.listeners.get(name)?.size ?? 0) > 0
  }

  emit<Name extends EventName>(name: Name, event: ClusterEvents[Name]): void {
    for (const listener of this.listeners.get(name) ?? []) shielded(() => (listener as Listener<Name>)(event))
  }

  change<Name extends Change>(name: Name, event: ClusterEvents[Name]): void {
    const [level, message] = LOG_LINES[name](event)
    this.apart(() => {
      this.log(level, { event: name, ...event }, message)
      if (level === 'error' && !this.logger) this.warn(name, message)
      this.emit(name, event)
    })
  }

  /** Runs background work in the async context where the client was made, not in that of whichever query set it off. */
  apart<T>(callback: () => T): T {
    return this.origin.runInAsyncScope(callback)
  }

  query(event: QueryEvent): void {
    if (queryChannel.hasSubscribers) queryChannel.publish(event)
    this.emit('query', event)
  }

  get primaryReads(): ReadCounts['onPrimary'] {
    return this.reads.onPrimary
  }

  countPrimaryRead(reason: ReadReason, statement: { readonly text: string }, cause: string): void {
    const { reads } = this
    reads.countOnPrimary(reason, statement, cause)
    if (
      reason === 'reserved' &&
      this.hasReplicas &&
      reads.total >= READS_BEFORE_ADVICE &&
      (reads.onPrimary.reserved ?? 0) > reads.total / 2
    )
      this.warnOnce(
        'reserved',
        "most reads run on the primary because their connections are reserved, as Kysely's are. Set reserve: 'lazy' to offload them.",
      )
  }

  log(level: LogLevel, fields: object, message: string): void {
    shielded(() => this.logger?.[level](fields, `postgres-resolver: ${message}`))
  }

  warnOnce(event: string, message: string): void {
    if (!this.warned.has(event)) this.warn(event, message)
    this.warned.add(event)
  }

  /** For what the user would not want to miss. Without a logger it becomes a process warning. */
  warn(event: string, message: string): void {
    if (this.logger) this.log('warn', { event }, message)
    else process.emitWarning(`postgres-resolver: ${message}`)
  }
}

function shielded(callback: () => unknown): void {
  try {
    const result = callback()
    if (result instanceof Promise) result.catch(ignore)
  } catch {
    // Observers have no say in what happens.
  }
}
