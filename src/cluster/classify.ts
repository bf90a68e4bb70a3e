import type { Server } from './address.js'
import type { Node } from './node.js'
import type { Replication } from './replication.js'
import { differ, isSameServer, modelOf, type ServerDescription } from './topology/description.js'
import { type ServerType, serverTypeOf, whyForeign } from './topology/server-type.js'
import type { Topology } from './topology/topology.js'

/** Decides what a node is to the cluster, and so whether it may get reads: only if it holds this primary's data. */

export interface Classification {
  readonly serverType: ServerType
  /** For a `foreign` or `unknown` node: the cause, and the cure where there is one. */
  readonly problem?: string
}

interface ClusterState {
  readonly nodes: readonly Node[]
  readonly topology: Topology<Node>
  readonly replication: Replication
  readonly verifiesReplicas: boolean
  readonly isOnStandby: boolean
}

const UNVERIFIED = 'it cannot be compared with the primary, which has not answered'
const ON_STANDBY =
  "this client's own address leads to a standby. If the client should write, its URL and the replica's are swapped"

export function classify(node: Node, cluster: ClusterState): Classification {
  const { description } = node
  const { topology, nodes } = cluster
  const serverType = serverTypeOf(node, topology)
  if (description === null || serverType === 'primary') return { serverType }
  if (cluster.isOnStandby) return { serverType: 'unknown', problem: ON_STANDBY }
  if (topology.splitBrain.includes(node)) return { serverType: isLastResort(node, cluster) ? 'contested' : serverType }
  if (node.address.isShared && (serverType === 'mirror' || leadsToOurServer(node, cluster)))
    return { serverType: 'standby' }
  if (serverType === 'foreign') return classifyOutsider(node, description, topology)
  if (description.standby && node.declared !== 'primary')
    return compareWithConfigured(node, description, cluster) ?? { serverType }
  const isSwapped = serverType === 'unknown' && node === swappedReplica(nodes, topology)
  return isSwapped
    ? { serverType, problem: 'it is writable, and the configured primary is its standby. Swap their URLs' }
    : { serverType }
}

/** The configured replica that is really the primary of the configured primary. */
export function swappedReplica(nodes: readonly Node[], { knownPrimary }: Topology<Node>): Node | undefined {
  const standby = nodes.find(({ declared }) => declared === 'primary')?.description
  if (knownPrimary !== null || !standby?.standby) return undefined
  return nodes.find(
    ({ description }) => description?.standby === false && !differ(description.systemId, standby.systemId),
  )
}

/** In a split brain with no standby, reads use the node that they would have used without this library. */
function isLastResort(node: Node, { nodes, topology }: ClusterState): boolean {
  const presumed = topology.knownPrimary?.node ?? nodes.find(({ declared }) => declared === 'primary')
  return node === presumed && !nodes.some(({ health, description }) => health !== 'down' && description?.standby)
}

/** Behind a shared address each read checks its own server, so the node serves if any server there is ours. */
function leadsToOurServer(node: Node, { topology: { knownPrimary }, replication }: ClusterState): boolean {
  if (knownPrimary === null || differ(node.description?.database, modelOf(knownPrimary).database)) return false
  const { description } = knownPrimary
  const isOurs = ({ identity }: Server): boolean =>
    isSameServer(identity, description) ||
    (identity?.standby === true && !differ(identity.systemId, description.systemId))
  const canCheck = replication.isMeasurable(node) && replication.isMeasurable(knownPrimary.node)
  return canCheck && node.address.recent(node.clock.now()).some(isOurs)
}

function classifyOutsider(node: Node, description: ServerDescription, topology: Topology<Node>): Classification {
  const { knownPrimary, writers, generation } = topology
  const { subscription } = node
  if (description.subscriber && !description.standby) {
    if (subscription?.state === 'rejected') return { serverType: 'foreign', problem: subscription.reason }
    if (subscription?.verifiedIn === generation) return { serverType: 'logical' }
    return { serverType: 'unknown', problem: 'its subscription has not been matched with the primary yet' }
  }
  const primary = knownPrimary ? modelOf(knownPrimary) : writers[0]?.description
  const problem = primary && whyForeign(description, primary)
  return {
    serverType: 'foreign',
    problem: problem ?? 'it is writable, and is neither the primary nor a subscriber of it. Correct its address',
  }
}

/** For a standby where no single primary is known: there are several, or none has answered as one. Null is no objection. */
function compareWithConfigured(
  node: Node,
  description: ServerDescription,
  cluster: ClusterState,
): Classification | null {
  const { knownPrimary } = cluster.topology
  if (knownPrimary && !knownPrimary.description.assumed) return null
  const objectionOf = (primary: Node): Classification | null => {
    const answer = primary.description
    if (answer === null || (answer.assumed && answer.instance === null)) {
      const hasOtherDatabase = differ(node.spec.endpoint.address.database, primary.spec.endpoint.address.database)
      return hasOtherDatabase || cluster.verifiesReplicas ? { serverType: 'unknown', problem: UNVERIFIED } : null
    }
    const problem = whyForeign(description, answer)
    return problem === null ? null : { serverType: 'foreign', problem }
  }
  const objections = cluster.nodes.filter(({ declared }) => declared === 'primary').map(objectionOf)
  return objections.includes(null) ? null : (objections[0] ?? null)
}
