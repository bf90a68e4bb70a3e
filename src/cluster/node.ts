import type { ControlConnection, Endpoint } from '../base/driver/port.js'
import { summarize } from '../base/errors.js'
import type { NodeSpec } from '../base/options/config.js'
import type { Role } from '../base/options/types.js'
import { type Clock, NEVER } from '../base/time.js'
import { Address, type Server } from './address.js'
import { type Breaker, CLOSED } from './breaker.js'
import type { NodePool } from './node-pool.js'
import type { Health, ServerDescription, TopologyNode } from './topology/description.js'
import type { ServerType } from './topology/server-type.js'
import type { WalGeometry } from './wal/history.js'
import type { Lineage } from './wal/lineage.js'
import { NONE_REFUSED, type Question } from './wal/questions.js'
import { Replay } from './wal/replay.js'

export const FORKED =
  'it is a standby of a fork, not one that follows the primary: it has replayed WAL that the primary did not write'

/** What a writable replica's logical subscription has shown. Positions are LSNs of the primary. */
export type Subscription =
  | { readonly state: 'rejected'; readonly reason: string }
  | {
      readonly state: 'applying'
      /** The generation of the topology in which the subscription was matched with the primary's slot. */
      readonly verifiedIn: number
      readonly askedAt: number
      /** The apply workers that were matched. A worker that has restarted may have connected elsewhere. */
      readonly processIds: readonly (string | null)[]
      readonly received: number
      readonly applied: number
      readonly keepaliveAge: number
    }

/** All that is known of one node. The monitor writes it, and dispatch reads it. */
export class Node implements TopologyNode {
  readonly declared: Role
  /** Changes when the `nodes` function gives another weight. */
  weight: number
  readonly connections: number
  readonly address: Address
  /** How far the node's server has replayed. For a shared address, a summary of all the servers there. */
  readonly replay = new Replay()

  health: Health = 'unknown'
  description: ServerDescription | null = null
  generation = 0
  verified = { from: NEVER, at: NEVER }
  probedAt = NEVER
  standbyAt: number | null = null
  wroteAt = NEVER
  completeAt = NEVER
  /** The LSN at which the node was promoted. */
  leftAt: number | null = null
  /** The node was promoted, and the primary has taken writes since. */
  lacksWrites = false
  followedRival: Node | null = null
  subscription: Subscription | null = null
  /** Transaction ids that our own statements have used up, and that no probe has yet seen go. */
  ownTransactions = 0

  /** `cluster.drain` has taken the node's reads away. */
  isDrained = false

  serverType: ServerType = 'unknown'
  /** Why the node is `foreign` or `unknown`, where more can be said than that. */
  identityProblem: string | null = null
  role: Role
  /**
   * How the node can be shown to have a write.
   * - `position`: its replay position can be compared with the primary's, on demand.
   * - `elapsed-time`: it has no position at all, and is assumed to have a write once `max_lag` has passed.
   * - `none`: nothing can be asked now, so only what probes have proved counts.
   */
  freshnessProof: 'position' | 'elapsed-time' | 'none' = 'none'
  breaker: Breaker = CLOSED
  /** Why the node is down or suspect. */
  failure: unknown = null
  /** Set while the node is down only for answering late: since when, in running time, and how long new work may wait. */
  slow: { readonly since: number; readonly patience: number } | null = null
  /** When the node last answered after being late, in running time. */
  recoveredAt = NEVER
  /** In seconds. */
  latency: number | null = null
  /** Counts the queries that the node has answered, which tells a slow probe from a silent node. */
  answers = 0
  /** The health that the latest event told of. */
  announced: Health = 'unknown'
  geometry: WalGeometry | null = null
  /** The questions that the server refuses to answer, and when that was found. */
  refused: ReadonlySet<Question> = NONE_REFUSED
  refusedAt = NEVER
  /** What `health.check` says, in milliseconds. */
  reportedLag: number | null = null
  /** The probe connection. */
  control: ControlConnection | null = null
  /** The node's address and login as the user gave them. */
  readonly configuredEndpoint: Endpoint
  private nextXid: number | null = null

  constructor(
    readonly name: string,
    /** Replaced while a promoted replica takes writes under the primary's login. */
    public spec: NodeSpec,
    readonly pools: NodePool,
    readonly clock: Clock,
  ) {
    this.declared = spec.declared
    this.configuredEndpoint = spec.endpoint
    this.role = spec.declared
    this.address = new Address(spec.balanced)
    this.weight = spec.weight
    this.connections = spec.endpoint.limits.connections
  }

  get lineage(): Lineage {
    return this.replay.lineage
  }

  get isReaderAddress(): boolean {
    const { declared, address } = this
    return declared !== 'primary' && ((declared === 'replica' && address.isBalanced) || address.leadsToOtherStandby)
  }

  /** Whether work on this node loads the primary's server, as on a replica's URL that leads to the primary. */
  get isPrimaryServer(): boolean {
    return this.serverType === 'primary' || this.serverType === 'mirror' || this.serverType === 'contested'
  }

  /** Whether the node is a writable server with a subscription, and neither the primary nor a rival of it. */
  get maySubscribe(): boolean {
    const { description, serverType } = this
    const isOutsider = serverType === 'logical' || serverType === 'foreign' || serverType === 'unknown'
    return isOutsider && description?.subscriber === true && !description.standby && !description.assumed
  }

  get inFlight(): number {
    return this.pools.users.length
  }

  get lowInFlight(): number {
    return this.pools.lowInFlight
  }

  /** In seconds. */
  get lag(): number | null {
    if (this.health === 'down') return null
    if (this.serverType === 'primary' || this.serverType === 'mirror') return 0
    return this.replay.lag === null ? null : this.replay.lag / 1000
  }

  /** Why it gets no work, if it does not. */
  get objection(): string | null {
    if (this.health === 'down' || this.health === 'suspect') return summarize(this.failure)
    if (this.identityProblem !== null) return this.identityProblem
    if (this.serverType === 'contested') return 'another node is writable too'
    if (this.serverType === 'unknown')
      return this.health === 'up' ? 'its role is not settled' : 'it has not answered yet'
    if (this.serverType === 'unconfirmed') return 'it has not shown that it follows the primary'
    if (this.lacksWrites)
      return 'it was promoted, and lacks writes that the primary took after that. To make it the primary, have a standby follow it, or restart this process'
    if (this.serverType === 'diverged' && this.lineage.forkedIn > 0) return FORKED
    if (this.serverType === 'diverged' && !this.description?.standby)
      return `it is writable, on timeline ${this.description?.timeline ?? 'unknown'}, and is not the primary. Stop it, or make it a standby`
    if (this.serverType === 'diverged')
      return `it is on timeline ${this.description?.timeline ?? 'unknown'}, which is not known to be the cluster's`
    if (this.serverType === 'primary') return null
    if (this.isDrained) return 'it is drained'
    if (this.replay.isLagging) return `it is ${this.lag?.toFixed(1)} s behind, past max_lag`
    return this.breaker.state === 'open' ? 'it keeps failing queries' : null
  }

  replayOf(server: Server): Replay {
    return this.address.isShared ? server.replay : this.replay
  }

  /** Forgets how far the node has replayed, after anything that may have put another server or history in its place. */
  voidProofs(): void {
    this.generation++
    this.replay.forget()
    this.followedRival = null
    this.subscription = null
    this.address.trustedUntil = NEVER
  }

  /** Notices other clients' writes between two probes, and dates them to the later one. */
  noteNextXid(next: number | null, askedAt: number): void {
    const used = this.nextXid !== null && next !== null ? Math.max(0, next - this.nextXid) : 0
    if (used > this.ownTransactions) this.wroteAt = Math.max(this.wroteAt, askedAt)
    this.ownTransactions = Math.max(0, this.ownTransactions - used)
    this.nextXid = next
  }
}
