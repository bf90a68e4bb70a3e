import { primaryCandidates, validPrimary } from './candidates.js'
import {
  differ,
  isSameServer,
  type KnownPrimary,
  type ServerDescription,
  type TopologyNode,
  timelineOf,
} from './description.js'

/** How long a primary waits for the other nodes to be heard, since one of them may be its successor. */
export const GRACE = 500

/** How long a primary must stay away before a node that was promoted to the same timeline takes over. */
export const DETACHED_EMBARGO = 30_000

/** In `detached`, for a node that lacks writes. It never becomes the primary. */
export const LACKS_WRITES = Number.NEGATIVE_INFINITY

export interface Topology<M extends TopologyNode> {
  readonly knownPrimary: KnownPrimary<M> | null
  /** Where writes may go now. */
  readonly writers: readonly M[]
  /** The nodes of a split brain. */
  readonly splitBrain: readonly M[]
  /** Nodes promoted while the primary was healthy, and until when each is known to have had its writes. */
  readonly detached: ReadonlyMap<M, number>
  /** Rises whenever a standby may have come to follow another node than the primary. */
  readonly generation: number
  /** The nodes whose next probe the decision is waiting for. */
  readonly awaited: readonly M[]
}

export function initialTopology<M extends TopologyNode>(): Topology<M> {
  return { knownPrimary: null, writers: [], splitBrain: [], detached: new Map(), generation: 1, awaited: [] }
}

/** Decides who takes writes. Pure: the same descriptions and time give the same answer. */
export function decideTopology<M extends TopologyNode>(
  previous: Topology<M>,
  nodes: readonly M[],
  failover: boolean,
  now: number,
): Topology<M> {
  const configured = nodes.filter(({ declared }) => declared === 'primary')
  if (configured.length > 1) {
    return {
      ...initialTopology(),
      writers: configured.filter(({ health, description }) => health === 'up' && description?.standby === false),
    }
  }

  const knownPrimary = validPrimary(previous.knownPrimary, nodes)
  const claims = primaryCandidates(nodes, knownPrimary, failover)
  const detached = stillDetached(previous.detached, knownPrimary, claims)
  const vacant = { ...previous, knownPrimary, detached, writers: [], splitBrain: [], awaited: [] }
  const holder = knownPrimary && claims.includes(knownPrimary.node) ? knownPrimary.node : null
  const isUnbroken =
    holder !== null &&
    holder.generation === knownPrimary?.generation &&
    !holder.isReaderAddress &&
    writerAddressOf(holder, claims) === holder
  const next = isUnbroken ? defend(vacant, holder, claims) : elect(vacant, nodes, claims, failover, now)

  const [writer] = next.writers
  if (writer === undefined || now >= writer.verified.at + GRACE) return next
  const awaited = nodes.filter((node) => node.health !== 'down' && node.probedAt < writer.verified.from)
  return awaited.length > 0 ? { ...vacant, awaited } : next
}

function stillDetached<M extends TopologyNode>(
  detached: ReadonlyMap<M, number>,
  knownPrimary: KnownPrimary<M> | null,
  claims: readonly M[],
): Map<M, number> {
  if (knownPrimary === null) return new Map()
  return new Map(
    [...detached]
      .filter(([node]) => claims.includes(node) && !isSameServer(node.description, knownPrimary.description))
      .map(([node, completeAt]) => [node, knownPrimary.node.wroteAt > completeAt ? LACKS_WRITES : completeAt]),
  )
}

/** The configured primary's address where it leads to this node's server, since that is the one that will follow it. */
function writerAddressOf<M extends TopologyNode>(node: M, claims: readonly M[]): M {
  const isWriterAddress = ({ declared, health, description }: M): boolean =>
    declared === 'primary' && health === 'up' && isSameServer(description, node.description)
  return claims.find(isWriterAddress) ?? node
}

/** The primary has been there all along. */
function defend<M extends TopologyNode>(vacant: Topology<M>, holder: M, claims: readonly M[]): Topology<M> {
  if (holder.health !== 'up') return vacant
  const timeline = holder.description?.timeline ?? Number.POSITIVE_INFINITY
  // Two standbys of one primary that are promoted without a shared archive pick the same number.
  const isTwin = (node: M): boolean =>
    node.health === 'up' &&
    timelineOf(node) === timeline &&
    differ(node.description?.instance, holder.description?.instance)
  const rivals = claims.filter((node) => (timelineOf(node) > timeline || isTwin(node)) && !vacant.detached.has(node))
  if (rivals.length === 0) return { ...vacant, writers: [holder] }

  // It may have died a moment ago, which would make this an ordinary promotion.
  if (rivals.some(({ verified, health }) => health === 'up' && holder.probedAt < verified.at))
    return { ...vacant, awaited: [holder] }
  // Unless we saw the rival as a standby of this primary, it may be the primary that was replaced.
  if (rivals.some((rival) => !isTwin(rival) && (rival.standbyAt ?? Number.NEGATIVE_INFINITY) < holder.verified.from))
    return { ...vacant, splitBrain: [holder, ...rivals] }
  const completeAt = (rival: M): number =>
    isTwin(rival) ? holder.verified.from : Math.max(rival.standbyAt ?? LACKS_WRITES, rival.completeAt)
  const detached = new Map([...vacant.detached, ...rivals.map((rival) => [rival, completeAt(rival)] as const)])
  return { ...vacant, writers: [holder], detached, generation: vacant.generation + 1 }
}

function elect<M extends TopologyNode>(
  vacant: Topology<M>,
  nodes: readonly M[],
  claims: readonly M[],
  failover: boolean,
  now: number,
): Topology<M> {
  const { knownPrimary } = vacant
  const holder = knownPrimary && claims.includes(knownPrimary.node) ? knownPrimary.node : null
  const isBarred = (node: M): boolean => {
    const completeAt = vacant.detached.get(node)
    if (completeAt === LACKS_WRITES) return true
    if (completeAt === undefined || holder === null) return false
    const isTwin = timelineOf(node) <= timelineOf(holder)
    return holder.health !== 'down' || (isTwin && now < holder.verified.at + DETACHED_EMBARGO)
  }
  const eligible = claims.filter((node) => !isBarred(node))
  const present = eligible.filter(({ health }) => health === 'up')

  // A new client cannot tell a revived old primary from a replica that was promoted by mistake.
  const histories = new Set(
    present.flatMap(({ description }) =>
      description?.timeline ? [`${description.systemId}/${description.timeline}`] : [],
    ),
  )
  if (knownPrimary === null && histories.size > 1) return { ...vacant, splitBrain: present }

  const systemId = present[0]?.description?.systemId
  const witnesses = knownPrimary
    ? eligible
    : nodes.filter(
        (node) => eligible.includes(node) || (node.description?.standby && node.description.systemId === systemId),
      )
  const floor = failover ? Math.max(knownPrimary?.description.timeline ?? 0, ...witnesses.map(timelineOf)) : 0
  const leaders = present.filter((node) => (node.description?.timeline ?? floor) >= floor && !node.isReaderAddress)

  const known = leaders.find((node) => node === holder) ?? leaders.find(({ declared }) => declared === 'primary')
  if (!known && new Set(leaders.map(({ description }) => description?.instance)).size > 1)
    return { ...vacant, splitBrain: leaders }
  const leader = known ?? leaders[0]
  if (leader === undefined) return vacant
  const winner = writerAddressOf(leader, leaders)

  const description = winner.description as ServerDescription
  const isSameHistory = winner === knownPrimary?.node && description.timeline === knownPrimary.description.timeline
  const isGuess =
    knownPrimary?.isGuess ?? nodes.some((node) => node.declared === 'primary' && node.description === null)
  return {
    ...vacant,
    knownPrimary: { node: winner, description, generation: winner.generation, isGuess },
    writers: [winner],
    detached: new Map([...vacant.detached].filter(([, completeAt]) => isSameHistory || completeAt === LACKS_WRITES)),
    // A server that has taken another's place on the same timeline may be a fork of it.
    generation:
      vacant.generation + Number(!isSameHistory || differ(description.instance, knownPrimary.description.instance)),
  }
}
