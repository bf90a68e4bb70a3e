import { now } from '../time.js'
import { MARKER_TRANSACTIONS, type Marker, writeMarker } from '../wal/marker.js'
import { isRefusal } from '../wal/questions.js'
import type { Node } from './node.js'

/** The server forgets old transactions in the end, and a crash that nobody saw may have lost them. */
const LIFETIME = 600_000
/** A primary that did not write a marker is asked again after this long. */
const RETRY_AFTER = 1000

/** Keeps one marker for all standbys, written when the first needs it. */
export class Markers {
  /** The primary will not write one, so its standbys have to be taken on trust. */
  isRefused = false
  private latest: { key: string; until: number; marker: Marker | null; written: Promise<unknown> } | null = null

  /** `key` changes with the primary and at each of its restarts. */
  current(key: string): Marker | null {
    return this.latest?.key === key ? this.latest.marker : null
  }

  /** Resolves when there is a marker, or the attempt has failed. */
  request(key: string, primary: Node): Promise<unknown> {
    if (this.latest?.key === key && now() < this.latest.until) return this.latest.written
    this.isRefused = primary.refused.has('xidStatus') || primary.refused.has('endedXid')
    if (primary.control === null || this.isRefused) return Promise.resolve()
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
    const entry = { key, until: now() + LIFETIME, marker: this.current(key), written }
    this.latest = entry
    return written
  }
}
