import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import { ignore } from '../errors.js'
import { now } from '../time.js'
import { hasReplayed, MARKER_LIFETIME, type Marker, writeMarker } from './marker.js'

/** A primary that would not write a marker is asked again after this long. */
const RETRY_AFTER = 1000

/** Lets standbys back in after a promotion, as each shows that it follows the primary. One marker serves them all. */
export class Confirmation {
  private current: { topologyGeneration: number; generation: number; until: number; marker: Promise<Marker> } | null =
    null
  private readonly checking = new Set<Node>()

  constructor(private readonly cluster: Cluster) {}

  check(node: Node): void {
    if (node.serverType !== 'unconfirmed' || node.health !== 'up' || this.checking.has(node)) return
    this.checking.add(node)
    this.confirm(node)
      .catch(ignore)
      .finally(() => this.checking.delete(node))
  }

  private async confirm(node: Node): Promise<void> {
    const { generation: topologyGeneration } = this.cluster.topology
    const { generation } = node
    const marker = await this.markerFor(topologyGeneration)
    if (!marker || !node.control || !(await hasReplayed(node.control, marker)) || node.generation !== generation) return
    node.confirmed = topologyGeneration
    this.cluster.update()
  }

  private markerFor(topologyGeneration: number): Promise<Marker> | null {
    // A primary that crashed may have lost the marker.
    const generation = this.cluster.topology.knownPrimary?.generation ?? 0
    if (
      this.current?.topologyGeneration === topologyGeneration &&
      this.current.generation === generation &&
      now() < this.current.until
    )
      return this.current.marker
    const control = this.cluster.writers[0]?.control
    if (!control) return null
    const current = { topologyGeneration, generation, until: now() + MARKER_LIFETIME, marker: writeMarker(control) }
    current.marker.catch(() => {
      current.until = now() + RETRY_AFTER
    })
    this.current = current
    return current.marker
  }
}
