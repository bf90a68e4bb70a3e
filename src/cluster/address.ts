import { NEVER } from '../base/time.js'
import { isSameHistory, type ServerIdentity } from './topology/description.js'
import { Replay } from './wal/replay.js'

const MAX_SERVERS = 32
/**
 * An address counts as shared until a single server has answered every connection for this long. The time doubles whenever an earlier
 * server turns up again. A pooler changes servers under an open connection, so behind a pooler the period is long from the start.
 */
const FIRST_SHARED_PERIOD = 2000
const LONGEST_SHARED_PERIOD = 64_000
const POOLED_SHARED_PERIOD = 3_600_000

/** A PostgreSQL server that an address has led to. Times are in milliseconds. */
export class Server {
  readonly replay = new Replay()
  /** Null where only its start time has been seen. */
  identity: ServerIdentity | null = null
  seenAt = NEVER
  /** When a read's freshness check last reached this server, and when such a check last failed. */
  checkedAt = NEVER
  declinedAt = NEVER

  constructor(
    readonly instance: string,
    readonly firstSeenAt: number,
  ) {}
}

/** What a node's address leads to: one server, or whichever a name, a balancer or a pooler picks for a connection. */
export class Address {
  /** Connections to this address may reach different servers, so each read checks freshness on its own connection. */
  isShared: boolean
  /** A pooler keeps a connection open through a crash of its server, so a proof is trusted only briefly. */
  isPooled = false
  /** Several writable servers answer here, and no one sample covers their writes. */
  hasSeveralWriters = false
  /** Until when reads behind a pooler need no check. */
  trustedUntil = NEVER
  /** A pending check that the pooler's server has not crashed. The results of unchecked reads are held until it ends. */
  pendingCrashCheck: Promise<unknown> | null = null
  /** When a check last asked for a server's history, and how many checks in a row have turned their read away. */
  identifiedAt = NEVER
  declines = 0
  /** When the pool was last replaced to get away from a server that is behind. */
  redialledAt = NEVER
  readonly servers = new Map<string, Server>()
  /** The server that the probe reached, which an address that is not shared is taken to lead to. */
  private expected: Server | null = null
  private probedAt = NEVER
  private sharedPeriod = FIRST_SHARED_PERIOD

  /** `isBalanced` is the node's `balanced` option: the user says that the address is shared. */
  constructor(readonly isBalanced: boolean) {
    this.isShared = isBalanced
  }

  /** The probe's server, and the others that have answered lately. */
  recent(now: number): Server[] {
    return [...this.servers.values()].filter(
      (server) => server === this.expected || now - server.seenAt < this.sharedPeriod,
    )
  }

  /** Whether some connection lately reached a standby other than the probe's server. */
  get leadsToOtherStandby(): boolean {
    const isOtherStandby = (server: Server): boolean =>
      server !== this.expected &&
      server.identity?.standby === true &&
      this.probedAt - server.seenAt < LONGEST_SHARED_PERIOD
    return this.isShared && this.recent(this.probedAt).some(isOtherStandby)
  }

  see(instance: string, identity: ServerIdentity | null, now: number): Server {
    const server = this.servers.get(instance) ?? new Server(instance, now)
    this.servers.delete(instance)
    this.servers.set(instance, server)
    if (this.servers.size > MAX_SERVERS) this.servers.delete(this.servers.keys().next().value as string)
    server.seenAt = now
    server.identity = identity ?? server.identity
    this.expected ??= server
    return server
  }

  isExpected(server: Server): boolean {
    return server === this.expected
  }

  /** Whether this server and the probe's server take writes side by side, as opposed to one having replaced the other. */
  isSecondWriter({ identity, firstSeenAt }: Server): boolean {
    const other = this.expected?.identity
    if (!identity || !other || identity.standby || other.standby) return false
    return firstSeenAt < this.probedAt && (isSameHistory(identity, other) || identity.systemId !== other.systemId)
  }

  share(server: Server): void {
    // A server that has restarted is never seen again, however often its successor is.
    const isBack = [...this.servers.values()].some(
      (other) => other !== server && other.seenAt > server.firstSeenAt && other.firstSeenAt < server.seenAt,
    )
    if (isBack && this.isPooled) this.sharedPeriod = POOLED_SHARED_PERIOD
    else if (!this.isShared)
      this.sharedPeriod = isBack ? Math.min(this.sharedPeriod * 2, LONGEST_SHARED_PERIOD) : FIRST_SHARED_PERIOD
    this.isShared = true
  }

  /** Takes the probe's server as the expected one. */
  noteProbe(server: Server, askedAt: number, now: number): void {
    // A server that was never seen is a restart or a move, and the pool is replaced for it.
    if (!this.isExpected(server) && (server.firstSeenAt < now || this.isPooled)) {
      this.hasSeveralWriters ||= this.isSecondWriter(server) && (this.expected?.firstSeenAt ?? 0) > server.firstSeenAt
      this.share(server)
    }
    this.expected = server
    this.probedAt = askedAt
    if (!this.isShared || this.recent(now).length > 1) return
    this.hasSeveralWriters = false
    this.isShared = this.isBalanced
  }
}
