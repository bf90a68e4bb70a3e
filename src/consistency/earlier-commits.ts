import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'

/** Where a client's writes end on a primary. The LSN is null where that client measured in transaction ids. */
export interface EndOfWrites {
  readonly primary: string | null
  readonly lsn: number | null
}

/** A server's start time tells it from copies with the same system identifier, however its address is spelled. */
export function instanceOf(node: Node | undefined): string | null {
  return node?.description?.instance ? `instance ${node.description.instance}` : null
}

/**
 * What was committed before this client was made, which all its reads must see.
 *
 * The first sample's insert LSN would prove that, but it also covers WAL that nobody has flushed, so even a current
 * replica may not reach it for a while. A commit is flushed before it is acknowledged, so the flush LSN is enough.
 */
export class EarlierCommits {
  private readonly endedClients = new Map<string | null, number>()

  constructor(private readonly cluster: Cluster) {}

  /** Covers the writes of an earlier client in this process, even those made with `synchronous_commit = off`. */
  addEndedClient({ primary, lsn }: EndOfWrites): void {
    this.endedClients.set(primary, Math.max(lsn ?? 0, this.endedClients.get(primary) ?? 0))
  }

  /** The LSN that a replica must have replayed. Null where only a whole sample will do, as for any other tick. */
  get lsn(): number | null {
    const { history, source, replication, topology } = this.cluster
    const first = history.oldest
    // A client that starts while the primary is away has nobody to ask, and its reads must go on.
    if (first === undefined) return source === null ? 0 : null
    // `reachable` falls short of the flush LSN where that may lie inside a record.
    if (replication.unit !== 'lsn' || first.reachable < Math.min(first.flushed, first.inserted)) return null
    const ended = this.endedClients.get(instanceOf(topology.knownPrimary?.node)) ?? 0
    return Math.max(first.reachable, Math.min(ended, first.inserted))
  }
}
