import type { Clock } from '../base/time.js'
import type { Server } from './address.js'
import type { Node } from './node.js'
import { standbyTypeOf } from './topology/server-type.js'
import type { Topology } from './topology/topology.js'
import type { Lineage } from './wal/lineage.js'
import { MARKER_LIFETIME, MARKER_TRANSACTIONS, type Marker, writeMarker } from './wal/marker.js'
import { isRefusal, type Unit } from './wal/questions.js'

/** A primary that did not write a marker is asked again after this long. */
const RETRY_AFTER = 1000
/** A standby of a quiet primary reaches the primary's exact LSN within this time and this many reports, and so needs no marker. */
const MARKER_THRESHOLD = { time: 50, misses: 3 }

/** Tells which standbys follow the primary. Standbys that cannot show it by their LSN share a single marker. */
export class Followers {
  /** The primary will not write a marker, so its standbys have to be taken on trust. */
  private isRefused = false
  private latest: { key: string; until: number; marker: Marker | null; written: Promise<void> } | null = null

  constructor(
    private readonly cluster: { readonly topology: Topology<Node> },
    private readonly replication: { readonly unit: Unit },
    private readonly clock: Clock,
  ) {}

  get marker(): Marker | null {
    return this.latest?.key === this.key ? this.latest.marker : null
  }

  /** Whether a standby's LSNs prove anything. With the primary down no marker can be written, so standbys are believed. */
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
    if (type === 'foreign' || type === 'unknown' || (type === 'standby' && this.follows(lineage))) {
      lineage.unprovenSince = null
      return false
    }
    lineage.unprovenSince ??= this.clock.now()
    if (type === 'unconfirmed' || this.replication.unit === 'xid') return true
    return lineage.misses >= MARKER_THRESHOLD.misses || this.clock.now() - lineage.unprovenSince > MARKER_THRESHOLD.time
  }

  /** Resolves when there is a marker, or the primary could not write one. */
  requestMarker(): Promise<void> {
    const { key } = this
    if (this.latest?.key === key && this.clock.now() < this.latest.until) return this.latest.written
    const { knownPrimary, writers } = this.cluster.topology
    const primary = knownPrimary && writers[0]
    if (!primary?.control) return Promise.resolve()
    this.isRefused = primary.refused.has('xidStatus') || primary.refused.has('endedXid')
    if (this.isRefused) return Promise.resolve()

    primary.ownTransactions += MARKER_TRANSACTIONS
    const settle = (marker: Marker | null, isRefused: boolean): void => {
      this.isRefused = isRefused
      entry.marker = marker
      if (marker === null && !isRefused) entry.until = this.clock.now() + RETRY_AFTER
    }
    const written = writeMarker(primary.control, primary.description?.instance ?? null).then(
      (marker) => settle(marker, false),
      (error: unknown) => settle(null, isRefusal(error)),
    )
    const entry = { key, until: this.clock.now() + MARKER_LIFETIME, marker: this.marker, written }
    this.latest = entry
    return written
  }

  /** Identifies the primary that a marker belongs to. The key changes at a failover and at each restart. */
  private get key(): string {
    const { generation, knownPrimary } = this.cluster.topology
    return `${generation}/${knownPrimary?.generation}`
  }
}
