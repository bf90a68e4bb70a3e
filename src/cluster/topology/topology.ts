import {
  differ,
  isSameServer,
  type KnownPrimary,
  modelOf,
  type ServerDescription,
  type TopologyNode,
  timelineOf,
} from './description.js'

/** How long a primary waits for the other nodes to be heard, since one of them may be its successor. */
export const GRACE = 500

/** How long a primary must stay away before a node that was promoted to the same timeline takes over. */
export const DETACHED_EMBARGO = 30_000

/** In `detached`, for a node that lacks writes. Such a node is not elected merely because the primary has gone. */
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
  const candidates = primaryCandidates(nodes, knownPrimary, failover)
  const detached = stillDetached(previous.detached, knownPrimary, candidates)
  const withoutWriters = { ...previous, knownPrimary, detached, writers: [], splitBrain: [], awaited: [] }
  const holder = knownPrimary && candidates.includes(knownPrimary.node) ? knownPrimary.node : null
  const hasStayedPrimary =
    holder !== null &&
    holder.generation === knownPrimary?.generation &&
    !holder.isReaderAddress &&
    writerAddressOf(holder, candidates) === holder
  const successor = failover ? chosenSuccessor({ ...previous, knownPrimary, detached }, nodes, candidates) : null
  if (successor) return withPrimary(withoutWriters, successor, nodes)
  const next = hasStayedPrimary
    ? keepPrimary(withoutWriters, holder, candidates)
    : elect(withoutWriters, nodes, candidates, failover, now)

  const [writer] = next.writers
  if (writer === undefined || now >= writer.verified.at + GRACE) return next
  const awaited = nodes.filter((node) => node.health !== 'down' && node.probedAt < writer.verified.from)
  return awaited.length > 0 ? { ...withoutWriters, awaited } : next
}

function stillDetached<M extends TopologyNode>(
  detached: ReadonlyMap<M, number>,
  knownPrimary: KnownPrimary<M> | null,
  candidates: readonly M[],
): Map<M, number> {
  if (knownPrimary === null) return new Map()
  return new Map(
    [...detached]
      .filter(([node]) => candidates.includes(node) && !isSameServer(node.description, knownPrimary.description))
      .map(([node, completeAt]) => [node, knownPrimary.node.wroteAt > completeAt ? LACKS_WRITES : completeAt]),
  )
}

/** The writable nodes that were refused the primary's role, and that standbys may yet choose to follow. */
export function rivalsIn<M extends TopologyNode>({ knownPrimary, detached, splitBrain }: Topology<M>): M[] {
  const floor = Math.max(knownPrimary?.description.timeline ?? 0, ...splitBrain.map(timelineOf))
  return [...new Set([...detached.keys(), ...splitBrain])].filter(
    (node) => node !== knownPrimary?.node && node.health === 'up' && !node.isReaderAddress && timelineOf(node) >= floor,
  )
}

/**
 * The rival that the operator has made the primary, which the standbys show by following it. A promoted copy has no
 * followers. While the old primary is still writable every standby must follow the rival, and after that one is enough.
 */
function chosenSuccessor<M extends TopologyNode>(
  topology: Topology<M>,
  nodes: readonly M[],
  candidates: readonly M[],
): M | null {
  const rivals = rivalsIn(topology).filter((node) => candidates.includes(node))
  if (rivals.length === 0 || nodes.some(({ health }) => health === 'unknown')) return null
  const { knownPrimary } = topology
  const isOldPrimaryGone =
    knownPrimary && (!candidates.includes(knownPrimary.node) || knownPrimary.node.health === 'down')
  const isChosen = (rival: M): boolean => {
    const timeline = timelineOf(rival)
    const hasOwnTimeline =
      timeline > (knownPrimary?.description.timeline ?? 0) &&
      candidates.every((node) => timelineOf(node) !== timeline || isSameServer(node.description, rival.description))
    const follows = (standby: M): boolean =>
      standby.followedRival === rival || (hasOwnTimeline && timelineOf(standby) === timeline)
    const standbys = nodes.filter(
      ({ health, description }) =>
        health !== 'down' && description?.standby && !differ(description.systemId, rival.description?.systemId),
    )
    return standbys.some(follows) && (isOldPrimaryGone || standbys.every(follows))
  }
  return rivals.find(isChosen) ?? null
}

/** The configured primary's address where it leads to this node's server, since that is the one that will follow it. */
function writerAddressOf<M extends TopologyNode>(node: M, candidates: readonly M[]): M {
  const isWriterAddress = ({ declared, health, description }: M): boolean =>
    declared === 'primary' && health === 'up' && isSameServer(description, node.description)
  return candidates.find(isWriterAddress) ?? node
}

/** Decides for a primary that has neither restarted nor been down since it was elected. */
function keepPrimary<M extends TopologyNode>(
  withoutWriters: Topology<M>,
  holder: M,
  candidates: readonly M[],
): Topology<M> {
  if (holder.health !== 'up') return withoutWriters
  const timeline = holder.description?.timeline ?? Number.POSITIVE_INFINITY
  // Two standbys of one primary that are promoted without a shared archive pick the same number.
  const hasSameTimeline = (node: M): boolean =>
    node.health === 'up' &&
    timelineOf(node) === timeline &&
    differ(node.description?.instance, holder.description?.instance)
  const rivals = candidates.filter(
    (node) => (timelineOf(node) > timeline || hasSameTimeline(node)) && !withoutWriters.detached.has(node),
  )
  if (rivals.length === 0) return { ...withoutWriters, writers: [holder] }

  // The primary may have died a moment ago, which would make this an ordinary promotion.
  if (rivals.some(({ verified, health }) => health === 'up' && holder.probedAt < verified.at))
    return { ...withoutWriters, awaited: [holder] }
  // Unless we saw the rival as a standby of this primary, it may be the primary that was replaced.
  if (
    rivals.some(
      (rival) => !hasSameTimeline(rival) && (rival.standbyAt ?? Number.NEGATIVE_INFINITY) < holder.verified.from,
    )
  )
    return { ...withoutWriters, splitBrain: [holder, ...rivals] }
  const completeAt = (rival: M): number =>
    hasSameTimeline(rival) ? holder.verified.from : Math.max(rival.standbyAt ?? LACKS_WRITES, rival.completeAt)
  const detached = new Map([...withoutWriters.detached, ...rivals.map((rival) => [rival, completeAt(rival)] as const)])
  return { ...withoutWriters, writers: [holder], detached, generation: withoutWriters.generation + 1 }
}

function elect<M extends TopologyNode>(
  withoutWriters: Topology<M>,
  nodes: readonly M[],
  candidates: readonly M[],
  failover: boolean,
  now: number,
): Topology<M> {
  const { knownPrimary } = withoutWriters
  const holder = knownPrimary && candidates.includes(knownPrimary.node) ? knownPrimary.node : null
  const isBarred = (node: M): boolean => {
    const completeAt = withoutWriters.detached.get(node)
    if (completeAt === LACKS_WRITES) return true
    if (completeAt === undefined || holder === null) return false
    const hasSameTimeline = timelineOf(node) <= timelineOf(holder)
    return holder.health !== 'down' || (hasSameTimeline && now < holder.verified.at + DETACHED_EMBARGO)
  }
  const eligible = candidates.filter((node) => !isBarred(node))
  const present = eligible.filter(({ health }) => health === 'up')

  // A new client cannot tell a revived old primary from a replica that was promoted by mistake.
  const histories = new Set(
    present.flatMap(({ description }) =>
      description?.timeline ? [`${description.systemId}/${description.timeline}`] : [],
    ),
  )
  if (knownPrimary === null && histories.size > 1) return { ...withoutWriters, splitBrain: present }

  const systemId = present[0]?.description?.systemId
  const knownMembers = knownPrimary
    ? eligible
    : nodes.filter(
        (node) => eligible.includes(node) || (node.description?.standby && node.description.systemId === systemId),
      )
  const floor = failover ? Math.max(knownPrimary?.description.timeline ?? 0, ...knownMembers.map(timelineOf)) : 0
  const leaders = present.filter((node) => (node.description?.timeline ?? floor) >= floor && !node.isReaderAddress)

  const known = leaders.find((node) => node === holder) ?? leaders.find(({ declared }) => declared === 'primary')
  if (!known && new Set(leaders.map(({ description }) => description?.instance)).size > 1)
    return { ...withoutWriters, splitBrain: leaders }
  const leader = known ?? leaders[0]
  if (leader === undefined) return withoutWriters
  return withPrimary(withoutWriters, writerAddressOf(leader, leaders), nodes)
}

function withPrimary<M extends TopologyNode>(withoutWriters: Topology<M>, winner: M, nodes: readonly M[]): Topology<M> {
  const { knownPrimary } = withoutWriters
  const description = winner.description as ServerDescription
  const isSameHistory = winner === knownPrimary?.node && description.timeline === knownPrimary.description.timeline
  const isGuess =
    knownPrimary?.isGuess ?? nodes.some((node) => node.declared === 'primary' && node.description === null)
  return {
    ...withoutWriters,
    knownPrimary: { node: winner, description, generation: winner.generation, isGuess },
    writers: [winner],
    detached: new Map(
      [...withoutWriters.detached].filter(
        ([node, completeAt]) => node !== winner && (isSameHistory || completeAt === LACKS_WRITES),
      ),
    ),
    // A server that has taken another's place on the same timeline may be a fork of it.
    generation:
      withoutWriters.generation +
      Number(!isSameHistory || differ(description.instance, knownPrimary.description.instance)),
  }
}

/** The nodes whose latest description, even if they are down now, makes them a possible primary of this cluster. */
function primaryCandidates<M extends TopologyNode>(
  nodes: readonly M[],
  knownPrimary: KnownPrimary<M> | null,
  failover: boolean,
): M[] {
  const configured = nodes.find(({ declared }) => declared === 'primary')
  const model = knownPrimary ? modelOf(knownPrimary) : (configured?.description ?? null)
  const followed = new Set(
    nodes.flatMap(({ description }) => (description?.standby && description.systemId ? [description.systemId] : [])),
  )

  function isCandidate(node: M, description: ServerDescription): boolean {
    const isHolder = node === knownPrimary?.node
    if (description.standby) return false
    if (description.assumed) return knownPrimary ? isHolder : node === configured
    if (!failover && configured) return node === configured
    if (!failover && knownPrimary) return isHolder
    if (isHolder) return true
    if (differ(description.systemId, model?.systemId)) return false
    if (node === configured) return true
    if (differ(description.database, model?.database)) return false

    // With no primary to compare with, the standbys tell which system identifier is the cluster's.
    const isFollowed = description.systemId !== null && followed.has(description.systemId)
    if (!model?.systemId && description.systemId !== null && followed.size > 0 && !isFollowed) return false
    if (description.subscriber && !model?.subscriber)
      return !model && node.declared === 'unknown' && (isFollowed || nodes.length === 1)
    if (node.declared === 'unknown') return true

    // Configured as a replica, and writable: it needs a sign of having been promoted.
    if (node.standbyAt !== null && (description.instance === null || description.instance !== model?.instance))
      return true
    // Servers that keep their WAL to themselves may show no new timeline. A new client then goes by the primary's absence.
    const isVacant = model ? model.standby : configured?.health === 'down' && description.timeline !== 1
    if (knownPrimary === null && isVacant && description.hasXids && !description.hasLsns) return true
    if (description.timeline === null || description.systemId === null) return false
    if (model?.standby && description.timeline > 1) return description.timeline >= (model.timeline ?? 0)
    return model?.timeline ? description.timeline !== model.timeline : description.timeline > 1
  }

  return nodes.filter((node) => node.description !== null && isCandidate(node, node.description))
}

/** Forgets a known primary that belongs to another cluster than the one the addresses now lead to. */
function validPrimary<M extends TopologyNode>(
  knownPrimary: KnownPrimary<M> | null,
  nodes: readonly M[],
): KnownPrimary<M> | null {
  if (knownPrimary === null) return null
  const isForeign = ({ description }: M): boolean => differ(description?.systemId, knownPrimary.description.systemId)
  if (!nodes.includes(knownPrimary.node)) {
    const reported = nodes.filter(({ description }) => description !== null)
    return reported.length > 0 && reported.every(isForeign) ? null : knownPrimary
  }
  const wasWrongGuess = knownPrimary.isGuess && nodes.some((node) => node.declared === 'primary' && isForeign(node))
  return isForeign(knownPrimary.node) || wasWrongGuess ? null : knownPrimary
}
