import type { Role } from '../../base/options/types.js'
import type { WalGeometry } from '../wal/history.js'
import type { Lineage } from '../wal/lineage.js'
import type { Answers } from '../wal/questions.js'

/** Which server answered. A field is null where it would not tell. */
export interface ServerIdentity {
  readonly standby: boolean
  /** The system identifier, which a primary shares with its physical standbys. */
  readonly systemId: string | null
  /** On a standby this comes from the control file, and can trail a promotion by minutes. */
  readonly timeline: number | null
  /** The server's start time. Two addresses with the same start time lead to one server. */
  readonly instance: string | null
}

/** What a probe learned. */
export interface ServerDescription extends ServerIdentity {
  /** The server's own name for the database, which a pooler's alias may differ from. */
  readonly database: string | null
  /** Whether the database has a logical subscription. */
  readonly subscriber: boolean
  /** Whether its progress can be had as LSNs, and as transaction ids. */
  readonly hasLsns: boolean
  readonly hasXids: boolean
  /** The server turned the probe away, so this is what was known or configured before. */
  readonly assumed: boolean
}

export interface ProbeResult {
  readonly description: ServerDescription
  /** The server's progress, in LSNs and in transaction ids. */
  readonly answers: Answers
  readonly geometry: WalGeometry | null
  /** In milliseconds. Only a custom check gives it. */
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
  /** When the node is last known to have taken a write. */
  readonly wroteAt: number
  /** A promoted node is known to have all that its primary had committed by this time. */
  readonly completeAt: number
  readonly lineage: Pick<Lineage, 'confirmedIn' | 'forkedIn'>
  /** The writable node, other than the primary, whose marker this standby has replayed. */
  readonly followedRival: TopologyNode | null
  /** The node's address also leads to standbys, whatever the probe's connection has reached. */
  readonly isReaderAddress: boolean
}

/** The node that last was the primary. The record is kept while that node is down. */
export interface KnownPrimary<M extends TopologyNode> {
  readonly node: M
  readonly description: ServerDescription
  readonly generation: number
  /** The configured primary had never answered, so the system identifier may be the wrong one. */
  readonly isGuess: boolean
}

export function identityIn(answers: Answers): ServerIdentity {
  return {
    standby: answers.standby === 't',
    systemId: answers.systemId ?? null,
    timeline: Number(answers.walTimeline ?? answers.controlTimeline) || null,
    instance: answers.instance ?? null,
  }
}

export function isSameHistory(
  left: ServerIdentity | null | undefined,
  right: ServerIdentity | null | undefined,
): boolean {
  return left?.systemId === right?.systemId && left?.timeline === right?.timeline
}

/** Whether both are known to be one server. */
export function isSameServer(
  left: ServerIdentity | null | undefined,
  right: ServerIdentity | null | undefined,
): boolean {
  return typeof left?.instance === 'string' && left.instance === right?.instance
}

export const differ = <T>(left: T | null | undefined, right: T | null | undefined): boolean =>
  left !== null && left !== undefined && right !== null && right !== undefined && left !== right

export const timelineOf = (node: TopologyNode): number => node.description?.timeline ?? 0

/** What other nodes are compared with. A subscription can be added at any time, and the standbys then have it too. */
export function modelOf({ description, node }: KnownPrimary<TopologyNode>): ServerDescription {
  return {
    ...description,
    subscriber: description.subscriber || node.description?.subscriber === true,
    database: node.description?.database ?? description.database,
  }
}
