import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { Covered } from './journals.js'
import { BEGINNING, type OperationTime } from './session.js'

/** A server's start time tells it from the copies that share its system identifier, however its address is spelled. */
export function instanceOf(node: Node | undefined): string | null {
  return node?.description?.instance ? `instance ${node.description.instance}` : null
}

/** Where the writes up to a tick end, if that has been sampled. What a failed write leaves unflushed is of no interest. */
export function coverOf(
  { history, topology, replication }: Cluster,
  tick: number,
  succeededTick: number,
): Covered | null {
  const last = history.covering(tick)
  if (last === undefined) return null
  const lsn = Math.max(last.reachable, succeededTick > 0 ? (history.covering(succeededTick) ?? last).inserted : 0)
  const primary = instanceOf(topology.knownPrimary?.node)
  return { primary, lsn: replication.unit === 'lsn' ? lsn : null }
}

/** The writes of clients that had ended before this one was made. They may be old, so a replica's LSN can vouch for them. */
export class EndedClients {
  private operationTime = BEGINNING
  private covered: Covered | null = null

  constructor(private readonly cluster: Cluster) {}

  /** What a read must see on their account. */
  get required(): OperationTime {
    const { cluster, covered } = this
    if (covered === null) return BEGINNING
    const { lsn, primary } = covered
    const { readers, replication, topology } = cluster
    const isComparable = replication.unit === 'lsn' && primary === instanceOf(topology.knownPrimary?.node)
    const hasReplayed = (node: Node): boolean =>
      node.isComparable && !node.address.isShared && lsn !== null && (node.replay.lsn ?? 0) >= lsn
    return isComparable && readers.length > 0 && readers.every(hasReplayed) ? BEGINNING : this.operationTime
  }

  /** The tick that `required` has at most. */
  get latest(): OperationTime {
    return this.operationTime
  }

  /** A later write's LSN covers those before it. */
  add(tick: number, at: number, covered: Covered): void {
    if (at <= this.operationTime.at) return
    this.operationTime = { tick, at, writer: null }
    this.covered = covered
  }
}
