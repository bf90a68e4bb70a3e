import type { Role } from '../options/types.js'
import { differ, modelOf, type TopologyNode } from './description.js'
import type { Topology } from './topology.js'

/**
 * What a node is to the cluster.
 * - `mirror`: another address of the primary itself.
 * - `logical`: of another systemId, so its positions mean nothing here.
 * - `unconfirmed`: a standby that has yet to show that it follows the present primary.
 * - `diverged`: of this systemId, on a history that the primary does not share.
 */
export type ServerType = 'unknown' | 'primary' | 'standby' | 'mirror' | 'logical' | 'unconfirmed' | 'diverged'

export function serverTypeOf<M extends TopologyNode>(node: M, topology: Topology<M>): ServerType {
  const { description } = node
  const { knownPrimary, writers, splitBrain, detached } = topology
  if (description === null) return 'unknown'
  if (writers.includes(node)) return 'primary'
  if (splitBrain.includes(node)) return 'diverged'
  const model = knownPrimary ? modelOf(knownPrimary) : writers[0]?.description

  if (description.standby) {
    if (knownPrimary === null) return 'standby'
    if (differ(description.systemId, knownPrimary.description.systemId)) return 'logical'
    if (description.timeline === null || knownPrimary.description.timeline === null) return 'standby'
    if (description.timeline > knownPrimary.description.timeline) return 'diverged'
    const isEvident = description.timeline === knownPrimary.description.timeline && detached.size === 0
    return isEvident || node.confirmed === topology.generation ? 'standby' : 'unconfirmed'
  }

  if (node === knownPrimary?.node)
    return differ(description.timeline, knownPrimary.description.timeline) ? 'diverged' : 'primary'
  if (description.instance !== null && description.instance === model?.instance) return 'mirror'
  if (differ(description.systemId, model?.systemId) || (description.subscriber && !model?.subscriber)) return 'logical'
  const hasUnknownDescent = !description.systemId || (!model?.systemId && description.timeline === 1)
  if (node.declared === 'replica' && node.standbyAt === null && hasUnknownDescent) return 'logical'
  return knownPrimary === null ? 'unknown' : 'diverged'
}

export function roleOf(node: TopologyNode, serverType: ServerType): Role {
  if (serverType === 'unknown') return node.declared
  if (serverType === 'diverged') return node.description?.standby ? 'replica' : 'unknown'
  return serverType === 'primary' ? 'primary' : 'replica'
}

export function servesReads(serverType: ServerType): boolean {
  return serverType === 'standby' || serverType === 'mirror' || serverType === 'logical'
}
