import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import { ignore } from '../errors.js'
import { now } from '../time.js'
import { hasReplayed, MARKER_LIFETIME, type Marker, writeMarker } from './marker.js'

/** A primary that would not write a marker is asked again after this long. */
const RETRY_AFTER = 1000

/** Lets standbys back in after a promotion, as each shows that it follows the primary. One marker serves them all. */
export class Confirmation {
  private current: { doubt: number; stint: number; until: number; marker: Promise<Marker> } | null = null
  private readonly checking = new Set<Node>()

  constructor(private readonly cluster: Cluster) {}

  check(node: Node): void {
    if (node.standing !== 'unconfirmed' || node.health !== 'up' || this.checking.has(node)) return
    this.checking.add(node)
    this.confirm(node)
      .catch(ignore)
      .finally(() => this.checking.delete(node))
  }

  private async confirm(node: Node): Promise<void> {
    const { doubt } = this.cluster.topology
    const { stint } = node
    const marker = await this.markerFor(doubt)
    if (!marker || !node.link || !(await hasReplayed(node.link, marker)) || node.stint !== stint) return
    node.confirmed = doubt
    this.cluster.update()
  }

  private markerFor(doubt: number): Promise<Marker> | null {
    // A primary that crashed may have lost the marker.
    const stint = this.cluster.topology.seat?.stint ?? 0
    if (this.current?.doubt === doubt && this.current.stint === stint && now() < this.current.until)
      return this.current.marker
    const link = this.cluster.writers[0]?.link
    if (!link) return null
    const current = { doubt, stint, until: now() + MARKER_LIFETIME, marker: writeMarker(link) }
    current.marker.catch(() => {
      current.until = now() + RETRY_AFTER
    })
    this.current = current
    return current.marker
  }
}
