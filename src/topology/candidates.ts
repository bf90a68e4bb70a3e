import { differ, type Member, modelOf, type Report, type Seat } from './description.js'

/** The members whose latest report, even if they are down now, makes them a possible primary of this cluster. */
export function claimants<M extends Member>(members: readonly M[], seat: Seat<M> | null, failover: boolean): M[] {
  const configured = members.find(({ declared }) => declared === 'primary')
  const model = seat ? modelOf(seat) : (configured?.report ?? null)
  const followed = new Set(members.flatMap(({ report }) => (report?.standby && report.lineage ? [report.lineage] : [])))

  function claims(member: M, report: Report): boolean {
    const isHolder = member === seat?.member
    if (report.standby) return false
    if (report.assumed) return seat ? isHolder : member === configured
    if (!failover && configured) return member === configured
    if (!failover && seat) return isHolder
    if (isHolder) return true
    if (differ(report.lineage, model?.lineage)) return false
    if (member === configured) return true

    // With no primary to compare with, the standbys tell which lineage is the cluster's.
    const isFollowed = report.lineage !== null && followed.has(report.lineage)
    if (!model?.lineage && report.lineage !== null && followed.size > 0 && !isFollowed) return false
    if (report.subscriber && !model?.subscriber)
      return !model && member.declared === 'unknown' && (isFollowed || members.length === 1)
    if (member.declared === 'unknown') return true

    // Configured as a replica, and writable: it needs a sign of having been promoted.
    if (report.timeline === null || report.lineage === null) return member.standbyAt !== null
    if (member.standbyAt !== null && report.instance !== model?.instance) return true
    return model?.timeline ? report.timeline !== model.timeline : report.timeline > 1
  }

  return members.filter((member) => member.report !== null && claims(member, member.report))
}

/** Forgets a seat that belongs to another cluster than the one the addresses now lead to. */
export function validSeat<M extends Member>(seat: Seat<M> | null, members: readonly M[]): Seat<M> | null {
  if (seat === null) return null
  const isForeign = ({ report }: M): boolean => differ(report?.lineage, seat.report.lineage)
  if (!members.includes(seat.member)) {
    const reported = members.filter(({ report }) => report !== null)
    return reported.length > 0 && reported.every(isForeign) ? null : seat
  }
  const wasWrongGuess = seat.isGuess && members.some((member) => member.declared === 'primary' && isForeign(member))
  return isForeign(seat.member) || wasWrongGuess ? null : seat
}
