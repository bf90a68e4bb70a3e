import { ignore } from '../../base/errors.js'
import type { Cluster } from '../cluster.js'
import type { Node } from '../node.js'
import { ReplayQuery } from '../replay-query.js'
import { differ } from '../topology/description.js'
import { rivalsIn } from '../topology/topology.js'
import { MARKER_LIFETIME, MARKER_TRANSACTIONS, type Marker, writeMarker } from '../wal/marker.js'
import { checkSubscription } from './subscription.js'

/** A rival that failed to write a marker is asked again after this long. */
const RETRY_AFTER = 5000

/** After a replica's probe, asks whatever more is needed to tell which server the replica follows. */
export class Confirmation {
  private readonly checking = new Set<Node>()
  private readonly rivalMarkers = new WeakMap<
    Node,
    { generation: number; until: number; marker: Promise<Marker | null> }
  >()

  /** `onNews` is called when an answer may change the topology. */
  constructor(
    private readonly cluster: Cluster,
    private readonly onNews: () => void,
  ) {}

  /** Whether a check is under way that decides if a subscriber gets reads. */
  get isCheckingSubscriber(): boolean {
    return [...this.checking].some((node) => node.maySubscribe)
  }

  check(node: Node): void {
    if (node.health !== 'up' || this.checking.has(node)) return
    const checks = node.maySubscribe ? [checkSubscription(node, this.cluster)] : this.checkStandby(node)
    if (checks.length === 0) return
    this.checking.add(node)
    void Promise.allSettled(checks).then(() => {
      this.checking.delete(node)
      if (node.maySubscribe || node.followedRival) this.onNews()
    })
  }

  private checkStandby(node: Node): Promise<void>[] {
    const { replication, topology } = this.cluster
    const server = node.address.servers.get(node.description?.instance ?? '')
    if (!server || !node.description?.standby || !replication.isMeasurable(node)) return []
    const isLoyal = node.lineage.confirmedIn === topology.generation && topology.writers.length > 0
    const rivals = isLoyal || !this.cluster.followsPromotions ? [] : rivalsIn(topology)
    const checks = rivals
      .filter(({ description }) => !differ(description?.systemId, node.description?.systemId))
      .map((rival) => this.askIfFollows(node, rival))
    return replication.followers.needsMarker(node, server) ? [...checks, this.askIfFollowsPrimary(node)] : checks
  }

  private async askIfFollowsPrimary(node: Node): Promise<void> {
    const { followers } = this.cluster.replication
    await followers.requestMarker()
    if (followers.marker === null || node.control === null) return
    const query = new ReplayQuery(this.cluster, node)
    query.record((await node.control.run(query.text))[0])
  }

  /** A standby's control file can show its old timeline for minutes, so the rival writes a marker too. */
  private async askIfFollows(standby: Node, rival: Node): Promise<void> {
    const { generation } = standby
    const marker = await this.markerOf(rival)
    const rows = marker && (await standby.control?.run(`select ${marker.test}`))
    if (rows?.[0]?.[0] === 't' && standby.generation === generation) standby.followedRival = rival
  }

  private markerOf(rival: Node): Promise<Marker | null> | null {
    const { generation, control, clock } = rival
    const latest = this.rivalMarkers.get(rival)
    if (latest?.generation === generation && clock.now() < latest.until) return latest.marker
    if (control === null) return null
    rival.ownTransactions += MARKER_TRANSACTIONS
    const marker = writeMarker(control, rival.description?.instance ?? null)
    const entry = { generation, until: clock.now() + RETRY_AFTER, marker }
    this.rivalMarkers.set(rival, entry)
    marker.then((written) => {
      if (written) entry.until = clock.now() + MARKER_LIFETIME
    }, ignore)
    return marker
  }
}
