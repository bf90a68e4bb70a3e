import type { Role } from '../base/options/types.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import type { Node } from './node.js'
import { isSameServer } from './topology/description.js'
import { LACKS_WRITES, type Topology } from './topology/topology.js'

interface ClusterState {
  readonly nodes: readonly Node[]
  readonly topology: Topology<Node>
  readonly isSettled: boolean
}

/** Tells the application when roles change, and keeps the facts about the primary that `status()` reports. */
export class TopologyAnnouncer {
  /** Keeps its value while a probe that is under way may change it, and while the monitor sleeps. */
  hasPrimary: boolean | null = null
  failovers = 0
  /** The writable nodes of the present split brain, or none. */
  splitBrain: readonly Node[] = []

  constructor(
    private readonly cluster: ClusterState,
    private readonly telemetry: Telemetry,
  ) {}

  /** `roles` are the roles that the nodes had under the `previous` topology. */
  onChange(previous: Topology<Node>, roles: readonly Role[]): void {
    const { nodes, topology, isSettled } = this.cluster
    for (const [index, node] of nodes.entries()) {
      const from = roles[index] ?? 'unknown'
      if (from !== node.role) this.telemetry.change('role', { node: node.name, from, to: node.role })
    }
    this.announceFailover(previous)
    const health = topology.knownPrimary?.node.health
    if (!isSettled || topology.awaited.length > 0 || health === 'suspect' || health === 'unknown') return
    this.hasPrimary = topology.writers.length > 0
    this.announceSplitBrain()
  }

  private announceFailover(previous: Topology<Node>): void {
    const { knownPrimary } = this.cluster.topology
    const from = previous.knownPrimary?.node ?? this.cluster.nodes.find(({ declared }) => declared === 'primary')
    if (!knownPrimary || !from || knownPrimary.node === from || knownPrimary === previous.knownPrimary) return
    const { node: to, description } = knownPrimary
    this.failovers++
    this.telemetry.change('failover', { from: from.name, to: to.name, timeline: description.timeline })
    const wasWritableToo = isSecondWriter(from) && !isSameServer(from.description, description)
    if (!wasWritableToo && previous.detached.get(to) !== LACKS_WRITES && previous.splitBrain.length === 0) return
    this.telemetry.warn(
      'lost-writes',
      `writes now go to ${to.name}. Writes that ${from.name} acknowledged after ${to.name} was promoted may have been lost.`,
    )
  }

  private announceSplitBrain(): void {
    const { nodes, topology } = this.cluster
    const primary = topology.knownPrimary && topology.writers[0]
    const rivals = primary ? nodes.filter(isSecondWriter) : []
    const known = this.splitBrain
    this.splitBrain = primary && rivals.length > 0 ? [primary, ...rivals] : topology.splitBrain
    if (this.splitBrain.every((node) => known.includes(node))) return
    this.telemetry.change('split-brain', {
      nodes: this.splitBrain.map(({ name }) => name),
      primary: primary?.name ?? null,
    })
  }
}

export function isSecondWriter({ serverType, health, description }: Node): boolean {
  return serverType === 'diverged' && health !== 'down' && description?.standby === false
}
