import type { Role } from '../options/types.js'

/** What a probe learned. A field is null where the node would not tell. */
export interface Report {
  readonly standby: boolean
  /** The system identifier, which a primary shares with its physical standbys. */
  readonly lineage: string | null
  /** On a standby this comes from the control file, and can trail a promotion by minutes. */
  readonly timeline: number | null
  /** The server's start time. It tells two addresses of one server from two servers. */
  readonly instance: string | null
  /** Whether the database has a logical subscription. */
  readonly subscriber: boolean
  readonly hasPositions: boolean
  /** The server turned the probe away, so this is what was known or configured before. */
  readonly assumed: boolean
}

/** `suspect` lasts from a connection error until the probe that it triggers has answered. */
export type Health = 'unknown' | 'up' | 'suspect' | 'down'

/** A node as the topology rules see it. Times are in milliseconds. */
export interface Member {
  readonly declared: Role
  readonly health: Health
  /** The latest, kept while the node is down. */
  readonly report: Report | null
  /** Changes when the node goes down, restarts or changes its role. */
  readonly stint: number
  /** When the probe that opened this stint, or the first after an idle spell, started and ended. */
  readonly verified: { readonly from: number; readonly at: number }
  /** When the latest finished probe started. */
  readonly probedAt: number
  readonly standbyAt: number | null
  readonly wroteAt: number
  /** The topology's `doubt` at which this standby was shown to follow the primary. */
  readonly confirmed: number
}

/** The node that last was the primary. It is remembered while that node is away. */
export interface Seat<M extends Member> {
  readonly member: M
  readonly report: Report
  readonly stint: number
  /** The configured primary had never answered, so the lineage may be the wrong one. */
  readonly isGuess: boolean
}

export const differ = <T>(left: T | null | undefined, right: T | null | undefined): boolean =>
  left !== null && left !== undefined && right !== null && right !== undefined && left !== right

export const timelineOf = (member: Member): number => member.report?.timeline ?? 0

/** What other nodes are compared with. A subscription can be added at any time, and the standbys then have it too. */
export function modelOf({ report, member }: Seat<Member>): Report {
  return { ...report, subscriber: report.subscriber || member.report?.subscriber === true }
}
