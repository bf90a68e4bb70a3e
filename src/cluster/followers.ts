import { now } from '../base/time.js'
import type { Server } from './address.js'
import type { Node } from './node.js'
import { standbyTypeOf } from './topology/server-type.js'
import type { Topology } from './topology/topology.js'
import type { Lineage } from './wal/lineage.js'
import { MARKER_TRANSACTIONS, type Marker, writeMarker } from './wal/marker.js'
import { isRefusal, type Unit } from './wal/questions.js'

/** The server forgets old transactions in the end, and a crash that nobody saw may have lost them. */
const MARKER_LIFETIME = 600_000
/** A primary that did not write a marker is asked again after this long. */
const RETRY_AFTER = 1000
/** A standby of a quiet primary is back in step with it before this time, and within this many LSNs. */
const DOUBT = { time: 50, misses: 3 }

/** Tells which standbys follow the primary. One marker serves all that cannot show it otherwise. */
export class Followers {
  /** The primary will not write a marker, so its standbys have to be taken on trust. */
  private isRefused = false
  private latest: { key: string; until: number; marker: Marker | null; written: Promise<void> } | null = null

  constructor(
    private readonly cluster: { readonly topology: Topology<Node> },
    private readonly replication: { readonly unit: Unit },
  ) {}

  get marker(): Marker | null {
    return this.latest?.key === this.key ? this.latest.marker : null
  }

  /** Whether a standby's LSNs prove anything. With the primary gone, no more is to be learnt of that. */
  follows(lineage: Lineage): boolean {
    const { knownPrimary, generation } = this.cluster.topology
    if (lineage.forkedIn === generation) return false
    if (knownPrimary === null || knownPrimary.node.health === 'down' || lineage.confirmedIn === generation) return true
    if (this.isRefused) return !lineage.mayBeFork(generation)
    // Transaction ids are few enough to be in step by chance.
    return this.replication.unit === 'lsn' && lineage.isInStep(generation)
  }

  /** Whether a server has been in doubt for long enough to be worth a marker. */
  needsMarker(node: Node, server: Server): boolean {
    const { lineage } = node.replayOf(server)
    const type = server.identity?.standby ? standbyTypeOf(server.identity, lineage, this.cluster.topology) : 'unknown'
    if (type === 'logical' || type === 'unknown' || (type === 'standby' && this.follows(lineage))) {
      lineage.doubtedAt = null
      return false
    }
    lineage.doubtedAt ??= now()
    if (type === 'unconfirmed' || this.replication.unit === 'xid') return true
    return lineage.misses >= DOUBT.misses || now() - lineage.doubtedAt > DOUBT.time
  }

  /** Resolves when there is a marker, or the primary could not write one. */
  requestMarker(): Promise<void> {
    const { key } = this
    if (this.latest?.key === key && now() < this.latest.until) return this.latest.written
    const { knownPrimary, writers } = this.cluster.topology
    const primary = knownPrimary && writers[0]
    if (!primary?.control) return Promise.resolve()
    this.isRefused = primary.refused.has('xidStatus') || primary.refused.has('endedXid')
    if (this.isRefused) return Promise.resolve()

    primary.ownTransactions += MARKER_TRANSACTIONS
    const settle = (marker: Marker | null, isRefused: boolean): void => {
      this.isRefused = isRefused
      entry.marker = marker
      if (marker === null && !isRefused) entry.until = now() + RETRY_AFTER
    }
    const written = writeMarker(primary.control, primary.description?.instance ?? null).then(
      (marker) => settle(marker, false),
      (error: unknown) => settle(null, isRefusal(error)),
    )
    const entry = { key, until: now() + MARKER_LIFETIME, marker: this.marker, written }
    this.latest = entry
    return written
  }

  /** It changes with the primary, and at each of its restarts. */
  private get key(): string {
    const { generation, knownPrimary } = this.cluster.topology
    return `${generation}/${knownPrimary?.generation}`
  }
}
