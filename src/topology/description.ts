import type { Role } from '../options/types.js'
import type { WalGeometry } from '../wal/history.js'

/** What a probe learned. A field is null where the node would not tell. */
export interface ServerDescription {
  readonly standby: boolean
  /** The system identifier, which a primary shares with its physical standbys. */
  readonly systemId: string | null
  /** On a standby this comes from the control file, and can state a promotion by minutes. */
  readonly timeline: number | null
  /** The server's start time. It tells two addresses of one server from two servers. */
  readonly instance: string | null
  /** Whether the database has a logical subscription. */
  readonly subscriber: boolean
  readonly hasLsns: boolean
  /** The server turned the probe away, so this is what was known or configured before. */
  readonly assumed: boolean
}

export interface ProbeResult {
  readonly description: ServerDescription
  /** The replay lsn of a standby, or the insert lsn of a primary. */
  readonly lsn: number | null
  readonly flushed: number | null
  readonly geometry: WalGeometry | null
  /** In milliseconds, like `lag`, which only a custom check gives. */
  readonly commitAge: number | null
  readonly lag: number | null
}

/** `suspect` lasts from a connection error until the probe that it triggers has answered. */
export type Health = 'unknown' | 'up' | 'suspect' | 'down'

/** A node as the topology rules see it. Times are in milliseconds. */
export interface TopologyNode {
  readonly declared: Role
  readonly health: Health
  /** The latest, kept while the node is down. */
  readonly description: ServerDescription | null
  /** Changes when the node goes down, restarts or changes its role. */
  readonly generation: number
  /** When the probe that opened this generation, or the first after an idle spell, started and ended. */
  readonly verified: { readonly from: number; readonly at: number }
  /** When the latest finished probe started. */
  readonly probedAt: number
  readonly standbyAt: number | null
  readonly wroteAt: number
  /** The topology's `topologyGeneration` at which this standby was shown to follow the primary. */
  readonly confirmed: number
}

/** The node that last was the primary. It is remembered while that node is away. */
export interface KnownPrimary<M extends TopologyNode> {
  readonly node: M
  readonly description: ServerDescription
  readonly generation: number
  /** The configured primary had never answered, so the systemId may be the wrong one. */
  readonly isGuess: boolean
}

export const differ = <T>(left: T | null | undefined, right: T | null | undefined): boolean =>
  left !== null && left !== undefined && right !== null && right !== undefined && left !== right

export const timelineOf = (node: TopologyNode): number => node.description?.timeline ?? 0

/** What other nodes are compared with. A subscription can be added at any time, and the standbys then have it too. */
export function modelOf({ description, node }: KnownPrimary<TopologyNode>): ServerDescription {
  return { ...description, subscriber: description.subscriber || node.description?.subscriber === true }
}
