import type { Link } from '../adapters/postgres-js/control-connection.js'
import type { NodeSpec } from '../adapters/postgres-js/nodes.js'
import { summarize } from '../errors.js'
import type { Role } from '../options/types.js'
import type { Health, Member, Report } from '../topology/description.js'
import type { Standing } from '../topology/server-type.js'
import type { WalGeometry } from '../wal/history.js'
import { Replay } from '../wal/replay.js'
import { type Breaker, CLOSED } from './breaker.js'
import type { Pools } from './node-pool.js'

const NEVER = Number.NEGATIVE_INFINITY

/** All that is known of one node. The monitor writes it, and dispatch reads it. */
export class Node implements Member {
  readonly declared: Role
  readonly weight: number
  readonly connections: number
  readonly replay = new Replay()

  health: Health = 'unknown'
  report: Report | null = null
  stint = 0
  verified = { from: NEVER, at: NEVER }
  probedAt = NEVER
  standbyAt: number | null = null
  wroteAt = NEVER
  confirmed = 0

  standing: Standing = 'unknown'
  role: Role
  /** Whether its replay position can be held against the primary's. */
  isComparable = false
  /** Whether it is instead taken to have a write once `max_lag` has passed. */
  isTimed = false
  breaker: Breaker = CLOSED
  /** Why it is down or suspect. */
  failure: unknown = null
  /** In seconds. */
  latency: number | null = null
  /** Counts the queries it has answered, which tell a slow probe from a silent node. */
  answers = 0
  /** The health that the latest event told of. */
  announced: Health = 'unknown'
  geometry: WalGeometry | null = null
  /** The probe connection. */
  link: Link | null = null

  constructor(
    readonly name: string,
    readonly spec: NodeSpec,
    readonly pools: Pools,
  ) {
    this.declared = spec.declared
    this.role = spec.declared
    this.weight = spec.weight
    this.connections = Number(spec.settings.max)
  }

  get inFlight(): number {
    return this.pools.tenants.length
  }

  get lowInFlight(): number {
    return this.pools.lowInFlight
  }

  /** In seconds. */
  get lag(): number | null {
    if (this.health === 'down') return null
    if (this.standing === 'primary' || this.standing === 'mirror') return 0
    return this.replay.lag === null ? null : this.replay.lag / 1000
  }

  /** Why it gets no work, if it does not. */
  get objection(): string | null {
    if (this.health === 'down' || this.health === 'suspect') return summarize(this.failure)
    if (this.standing === 'unknown') return this.health === 'up' ? 'its role is not settled' : 'it has not answered yet'
    if (this.standing === 'unconfirmed') return 'it has not shown that it follows the primary'
    if (this.standing === 'diverged')
      return `it is on timeline ${this.report?.timeline ?? 'unknown'}, which is not known to be the cluster's`
    if (this.standing === 'primary') return null
    if (this.replay.isLagging) return `it is ${this.lag?.toFixed(1)} s behind, past max_lag`
    return this.breaker.state === 'open' ? 'it keeps failing queries' : null
  }
}
