import { claimants, validSeat } from './candidates.js'
import { differ, type Member, type Report, type Seat, timelineOf } from './description.js'

/** How long a primary waits for the other nodes to be heard, since one of them may be its successor. */
export const GRACE = 500

/** How long a primary must stay away before a node that lacks its acknowledged writes takes over. */
export const ROGUE_EMBARGO = 30_000

export interface Topology<M extends Member> {
  readonly seat: Seat<M> | null
  /** Where writes may go now. */
  readonly writers: readonly M[]
  /** The nodes of a split brain. */
  readonly contenders: readonly M[]
  /** Nodes promoted while the primary was healthy, and when that was established. */
  readonly rogues: ReadonlyMap<M, number>
  /** Rises whenever a standby may have come to follow another node than the primary. */
  readonly doubt: number
  /** The members whose next probe the decision is waiting for. */
  readonly awaited: readonly M[]
}

export function initialTopology<M extends Member>(): Topology<M> {
  return { seat: null, writers: [], contenders: [], rogues: new Map(), doubt: 1, awaited: [] }
}

/** Decides who takes writes. Pure: the same reports and time give the same answer. */
export function decideTopology<M extends Member>(
  previous: Topology<M>,
  members: readonly M[],
  failover: boolean,
  now: number,
): Topology<M> {
  const configured = members.filter(({ declared }) => declared === 'primary')
  if (configured.length > 1) {
    return {
      ...initialTopology(),
      writers: configured.filter(({ health, report }) => health === 'up' && report?.standby === false),
    }
  }

  const seat = validSeat(previous.seat, members)
  const claims = claimants(members, seat, failover)
  const rogues = new Map([...previous.rogues].filter(([member]) => seat !== null && claims.includes(member)))
  const vacant = { ...previous, seat, rogues, writers: [], contenders: [], awaited: [] }
  const holder = seat && claims.includes(seat.member) ? seat.member : null
  const isUnbroken = holder !== null && holder.stint === seat?.stint
  const next = isUnbroken ? defend(vacant, holder, claims) : elect(vacant, members, claims, failover, now)

  const [writer] = next.writers
  if (writer === undefined || now >= writer.verified.at + GRACE) return next
  const awaited = members.filter((member) => member.health !== 'down' && member.probedAt < writer.verified.from)
  return awaited.length > 0 ? { ...vacant, awaited } : next
}

/** The primary has been there all along. */
function defend<M extends Member>(vacant: Topology<M>, holder: M, claims: readonly M[]): Topology<M> {
  if (holder.health !== 'up') return vacant
  const timeline = holder.report?.timeline ?? Number.POSITIVE_INFINITY
  // Two standbys of one primary that are promoted without a shared archive pick the same number.
  const isTwin = (member: M): boolean =>
    member.health === 'up' &&
    timelineOf(member) === timeline &&
    differ(member.report?.instance, holder.report?.instance)
  const rivals = claims.filter(
    (member) => (timelineOf(member) > timeline || isTwin(member)) && !vacant.rogues.has(member),
  )
  if (rivals.length === 0) return { ...vacant, writers: [holder] }

  // It may have died a moment ago, which would make this an ordinary promotion.
  if (rivals.some(({ verified, health }) => health === 'up' && holder.probedAt < verified.at))
    return { ...vacant, awaited: [holder] }
  // Unless we saw the rival as a standby of this primary, it may be the primary that was replaced.
  if (rivals.some((rival) => !isTwin(rival) && (rival.standbyAt ?? Number.NEGATIVE_INFINITY) < holder.verified.from))
    return { ...vacant, contenders: [holder, ...rivals] }
  const rogues = new Map([...vacant.rogues, ...rivals.map((rival) => [rival, holder.probedAt] as const)])
  return { ...vacant, writers: [holder], rogues, doubt: vacant.doubt + 1 }
}

function elect<M extends Member>(
  vacant: Topology<M>,
  members: readonly M[],
  claims: readonly M[],
  failover: boolean,
  now: number,
): Topology<M> {
  const { seat } = vacant
  const holder = seat && claims.includes(seat.member) ? seat.member : null
  const isBarred = (member: M): boolean => {
    const establishedAt = vacant.rogues.get(member)
    if (establishedAt === undefined || holder === null) return false
    const lacksWrites = holder.wroteAt > establishedAt || timelineOf(member) <= timelineOf(holder)
    return holder.health !== 'down' || (lacksWrites && now < holder.verified.at + ROGUE_EMBARGO)
  }
  const eligible = claims.filter((member) => !isBarred(member))
  const present = eligible.filter(({ health }) => health === 'up')

  // A new client cannot tell a revived old primary from a replica that was promoted by mistake.
  const histories = new Set(
    present.flatMap(({ report }) => (report?.timeline ? [`${report.lineage}/${report.timeline}`] : [])),
  )
  if (seat === null && histories.size > 1) return { ...vacant, contenders: present }

  const lineage = present[0]?.report?.lineage
  const witnesses = seat
    ? eligible
    : members.filter(
        (member) => eligible.includes(member) || (member.report?.standby && member.report.lineage === lineage),
      )
  const floor = failover ? Math.max(seat?.report.timeline ?? 0, ...witnesses.map(timelineOf)) : 0
  const leaders = present.filter(({ report }) => (report?.timeline ?? floor) >= floor)

  const known = leaders.find((member) => member === holder) ?? leaders.find(({ declared }) => declared === 'primary')
  if (!known && new Set(leaders.map(({ report }) => report?.instance)).size > 1)
    return { ...vacant, contenders: leaders }
  const winner = known ?? leaders[0]
  if (winner === undefined) return vacant

  const report = winner.report as Report
  const isSameHistory = winner === seat?.member && report.timeline === seat.report.timeline
  const isGuess = seat?.isGuess ?? members.some((member) => member.declared === 'primary' && member.report === null)
  return {
    ...vacant,
    seat: { member: winner, report, stint: winner.stint, isGuess },
    writers: [winner],
    rogues: isSameHistory ? vacant.rogues : new Map(),
    doubt: vacant.doubt + Number(!isSameHistory),
  }
}
