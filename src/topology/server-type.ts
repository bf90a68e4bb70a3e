import type { Role } from '../options/types.js'
import { differ, type Member, modelOf } from './description.js'
import type { Topology } from './topology.js'

/**
 * What a node is to the cluster.
 * - `mirror`: another address of the primary itself.
 * - `logical`: of another lineage, so its positions mean nothing here.
 * - `unconfirmed`: a standby that has yet to show that it follows the present primary.
 * - `diverged`: of this lineage, on a history that the primary does not share.
 */
export type Standing = 'unknown' | 'primary' | 'standby' | 'mirror' | 'logical' | 'unconfirmed' | 'diverged'

export function standingOf<M extends Member>(member: M, topology: Topology<M>): Standing {
  const { report } = member
  const { seat, writers, contenders, rogues } = topology
  if (report === null) return 'unknown'
  if (writers.includes(member)) return 'primary'
  if (contenders.includes(member)) return 'diverged'
  const model = seat ? modelOf(seat) : writers[0]?.report

  if (report.standby) {
    if (seat === null) return 'standby'
    if (differ(report.lineage, seat.report.lineage)) return 'logical'
    if (report.timeline === null || seat.report.timeline === null) return 'standby'
    if (report.timeline > seat.report.timeline) return 'diverged'
    const isEvident = report.timeline === seat.report.timeline && rogues.size === 0
    return isEvident || member.confirmed === topology.doubt ? 'standby' : 'unconfirmed'
  }

  if (member === seat?.member) return differ(report.timeline, seat.report.timeline) ? 'diverged' : 'primary'
  if (report.instance !== null && report.instance === model?.instance) return 'mirror'
  if (differ(report.lineage, model?.lineage) || (report.subscriber && !model?.subscriber)) return 'logical'
  const hasUnknownDescent = !report.lineage || (!model?.lineage && report.timeline === 1)
  if (member.declared === 'replica' && member.standbyAt === null && hasUnknownDescent) return 'logical'
  return seat === null ? 'unknown' : 'diverged'
}

export function roleOf(member: Member, standing: Standing): Role {
  if (standing === 'unknown') return member.declared
  if (standing === 'diverged') return member.report?.standby ? 'replica' : 'unknown'
  return standing === 'primary' ? 'primary' : 'replica'
}

export function servesReads(standing: Standing): boolean {
  return standing === 'standby' || standing === 'mirror' || standing === 'logical'
}
