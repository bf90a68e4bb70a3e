import type { Role } from '../../base/options/types.js'
import { differ, modelOf, type ServerIdentity, type TopologyNode } from './description.js'
import type { Topology } from './topology.js'

/**
 * What a node is to the cluster.
 * - `mirror`: another address of the primary itself.
 * - `logical`: of another system identifier, so its LSNs mean nothing here.
 * - `unconfirmed`: a standby that has yet to show that it follows the present primary.
 * - `diverged`: of this system identifier, on a history that the primary does not share.
 */
export type ServerType = 'unknown' | 'primary' | 'standby' | 'mirror' | 'logical' | 'unconfirmed' | 'diverged'

export function serverTypeOf<M extends TopologyNode>(node: M, topology: Topology<M>): ServerType {
  const { description } = node
  const { knownPrimary, writers, splitBrain } = topology
  if (description === null) return 'unknown'
  if (writers.includes(node)) return 'primary'
  if (splitBrain.includes(node)) return 'diverged'
  const model = knownPrimary ? modelOf(knownPrimary) : writers[0]?.description

  if (description.standby) return standbyTypeOf(description, node.lineage, topology)

  if (node === knownPrimary?.node)
    return differ(description.timeline, knownPrimary.description.timeline) ? 'diverged' : 'primary'
  if (description.instance !== null && description.instance === model?.instance) return 'mirror'
  if (differ(description.systemId, model?.systemId) || (description.subscriber && !model?.subscriber)) return 'logical'
  const hasUnknownDescent = !description.systemId || (!model?.systemId && description.timeline === 1)
  if (node.declared === 'replica' && node.standbyAt === null && hasUnknownDescent) return 'logical'
  return knownPrimary === null ? 'unknown' : 'diverged'
}

export function standbyTypeOf<M extends TopologyNode>(
  { systemId, timeline }: ServerIdentity,
  lineage: TopologyNode['lineage'],
  { knownPrimary, detached, generation }: Topology<M>,
): ServerType {
  if (knownPrimary === null) return 'standby'
  const primary = knownPrimary.description
  if (differ(systemId, primary.systemId)) return 'logical'
  if (lineage.forkedIn === generation) return 'diverged'
  if (timeline === null || primary.timeline === null) return 'standby'
  if (timeline > primary.timeline) return 'diverged'
  const isEvident = timeline === primary.timeline && detached.size === 0
  return isEvident || lineage.confirmedIn === generation ? 'standby' : 'unconfirmed'
}

export function roleOf(node: TopologyNode, serverType: ServerType): Role {
  if (serverType === 'unknown') return node.declared
  if (serverType === 'diverged') return node.description?.standby ? 'replica' : 'unknown'
  return serverType === 'primary' ? 'primary' : 'replica'
}

export function servesReads(serverType: ServerType): boolean {
  return serverType === 'standby' || serverType === 'mirror' || serverType === 'logical'
}
