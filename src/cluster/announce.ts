import type { Role } from '../base/options/types.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import type { Node } from './node.js'
import type { Topology } from './topology/topology.js'

/** Emits the events that lie between two topologies. `roles` are those that the nodes had before. */
export function announce(
  telemetry: Telemetry,
  previous: Topology<Node>,
  { knownPrimary, splitBrain }: Topology<Node>,
  nodes: readonly Node[],
  roles: readonly Role[],
): void {
  for (const [index, node] of nodes.entries()) {
    const from = roles[index] ?? 'unknown'
    if (from !== node.role) telemetry.change('role', { node: node.name, from, to: node.role })
  }
  const from = previous.knownPrimary?.node ?? nodes.find(({ declared }) => declared === 'primary')
  if (knownPrimary && from && knownPrimary.node !== from && knownPrimary !== previous.knownPrimary) {
    const { timeline } = knownPrimary.description
    telemetry.change('failover', { from: from.name, to: knownPrimary.node.name, timeline })
  }
  if (splitBrain.length > 0 && previous.splitBrain.length === 0)
    telemetry.change('split-brain', { nodes: splitBrain.map(({ name }) => name) })
}
