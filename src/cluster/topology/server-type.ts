import type { Role } from '../../base/options/types.js'
import {
  differ,
  isSameServer,
  modelOf,
  type ServerDescription,
  type ServerIdentity,
  type TopologyNode,
} from './description.js'
import type { Topology } from './topology.js'

/**
 * What a node is to the cluster.
 * - `mirror`: another address of the primary itself.
 * - `logical`: a subscriber that is applying this primary's changes.
 * - `foreign`: a server or a database that does not hold this primary's data.
 * - `unconfirmed`: a standby that has yet to show that it follows the present primary.
 * - `diverged`: a server of this cluster, on a history that the primary does not share.
 * - `contested`: the presumed primary in a split brain. It takes no writes, and serves the reads that no standby can.
 */
export type ServerType =
  'unknown' | 'primary' | 'standby' | 'mirror' | 'logical' | 'foreign' | 'unconfirmed' | 'diverged' | 'contested'

type DataIdentity = Pick<ServerDescription, 'systemId' | 'database'>

/** Why a physical replica cannot hold the primary's data, or null where nothing says so. */
export function whyForeign(replica: DataIdentity, primary: DataIdentity): string | null {
  if (differ(replica.systemId, primary.systemId))
    return 'it belongs to another cluster than the primary, as after a restore. Correct its address'
  if (!differ(replica.database, primary.database)) return null
  const [own, wanted] = [replica.database, primary.database].map((name) => JSON.stringify(name))
  return `its database is ${own}, and the primary's is ${wanted}. Correct the database in its URL`
}

/** Judges by the probes alone. A `foreign` node may still prove to be a subscriber, which takes more questions. */
export function serverTypeOf<M extends TopologyNode>(node: M, topology: Topology<M>): ServerType {
  const { description } = node
  const { knownPrimary, writers, splitBrain } = topology
  if (description === null) return 'unknown'
  if (writers.includes(node)) return 'primary'
  if (splitBrain.includes(node)) return 'diverged'
  const model = knownPrimary ? modelOf(knownPrimary) : writers[0]?.description

  if (!description.standby && node === knownPrimary?.node)
    return differ(description.timeline, knownPrimary.description.timeline) ? 'diverged' : 'primary'
  if (knownPrimary && whyForeign(description, modelOf(knownPrimary))) return 'foreign'
  if (description.standby) return standbyTypeOf(description, node.lineage, topology)

  if (isSameServer(description, model) && !differ(description.database, model?.database)) return 'mirror'
  if (model && (whyForeign(description, model) || (description.subscriber && !model.subscriber))) return 'foreign'
  if (knownPrimary === null) return 'unknown'
  const hasUnknownDescent = !description.systemId || (!model?.systemId && description.timeline === 1)
  return node.declared === 'replica' && node.standbyAt === null && hasUnknownDescent ? 'foreign' : 'diverged'
}

export function standbyTypeOf<M extends TopologyNode>(
  { systemId, timeline }: ServerIdentity,
  lineage: TopologyNode['lineage'],
  { knownPrimary, detached, generation }: Topology<M>,
): ServerType {
  if (knownPrimary === null) return 'standby'
  const primary = knownPrimary.description
  if (differ(systemId, primary.systemId)) return 'foreign'
  if (lineage.forkedIn === generation) return 'diverged'
  if (timeline === null || primary.timeline === null) return 'standby'
  if (timeline > primary.timeline) return 'diverged'
  const isEvident = timeline === primary.timeline && detached.size === 0
  return isEvident || lineage.confirmedIn === generation ? 'standby' : 'unconfirmed'
}

export function roleOf(node: TopologyNode, serverType: ServerType): Role {
  if (serverType === 'unknown') return node.declared
  if (serverType === 'contested') return 'unknown'
  if (serverType === 'diverged') return node.description?.standby ? 'replica' : 'unknown'
  return serverType === 'primary' ? 'primary' : 'replica'
}

export function servesReads(serverType: ServerType): boolean {
  return serverType === 'standby' || serverType === 'mirror' || serverType === 'logical' || serverType === 'contested'
}
