import { differ, type KnownPrimary, modelOf, type ServerDescription, type TopologyNode } from './description.js'

/** The nodes whose latest description, even if they are down now, makes them a possible primary of this cluster. */
export function primaryCandidates<M extends TopologyNode>(
  nodes: readonly M[],
  knownPrimary: KnownPrimary<M> | null,
  failover: boolean,
): M[] {
  const configured = nodes.find(({ declared }) => declared === 'primary')
  const model = knownPrimary ? modelOf(knownPrimary) : (configured?.description ?? null)
  const followed = new Set(
    nodes.flatMap(({ description }) => (description?.standby && description.systemId ? [description.systemId] : [])),
  )

  function claims(node: M, description: ServerDescription): boolean {
    const isHolder = node === knownPrimary?.node
    if (description.standby) return false
    if (description.assumed) return knownPrimary ? isHolder : node === configured
    if (!failover && configured) return node === configured
    if (!failover && knownPrimary) return isHolder
    if (isHolder) return true
    if (differ(description.systemId, model?.systemId)) return false
    if (node === configured) return true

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

  return nodes.filter((node) => node.description !== null && claims(node, node.description))
}

/** Forgets a known primary that belongs to another cluster than the one the addresses now lead to. */
export function validPrimary<M extends TopologyNode>(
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
