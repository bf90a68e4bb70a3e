import { ignore } from '../../base/errors.js'
import type { Cluster } from '../cluster.js'
import type { Node } from '../node.js'
import { ReplayQuery } from '../replay-query.js'

/** After a probe, asks a standby that has yet to show that it follows the primary for the marker's outcomes. */
export class Confirmation {
  private readonly checking = new Set<Node>()

  constructor(private readonly cluster: Cluster) {}

  check(node: Node): void {
    const { replication } = this.cluster
    const server = node.address.servers.get(node.description?.instance ?? '')
    if (!server || node.health !== 'up' || !replication.isMeasurable(node) || this.checking.has(node)) return
    if (!replication.followers.needsMarker(node, server)) return
    this.checking.add(node)
    this.confirm(node)
      .catch(ignore)
      .finally(() => this.checking.delete(node))
  }

  private async confirm(node: Node): Promise<void> {
    const { followers } = this.cluster.replication
    await followers.requestMarker()
    if (followers.marker === null || node.control === null) return
    const query = new ReplayQuery(this.cluster, node)
    query.record((await node.control.run(query.text))[0])
  }
}
