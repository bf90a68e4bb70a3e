import type { WalHistory } from './history.js'

/** A standby that has been found between samples this often may meet one by chance. */
const MAX_MISSES = 20

/**
 * Whether one standby replays this primary's history. A fork has the same system identifier and may have the same
 * timeline, and its LSNs would prove writes that it never got. The fields that end in `In` are generations of the topology.
 */
export class Lineage {
  /** The standby reported a marker's outcomes. */
  confirmedIn = 0
  /** The standby has been at the exact LSN of the primary. */
  levelIn = 0
  /** The standby reported other outcomes, or was ahead of the primary. */
  forkedIn = 0
  /** An LSN beyond the latest sample, and when it was known. The next sample tells whether the primary has it. */
  ahead: { readonly lsn: number; readonly at: number } | null = null
  /** Since when the standby has been observed with no sign of following. */
  unprovenSince: number | null = null
  /** How many LSNs the standby has reported that match no sample of the primary. */
  misses = 0
  private missed: number | null = null

  /** Whether the standby has kept to the LSNs at which the primary was seen, which spares a quiet cluster the marker. */
  isInStep(generation: number): boolean {
    return this.levelIn === generation && this.missed === null && this.misses < MAX_MISSES
  }

  /** Whether the standby is ahead of the latest sample, and has never been shown to follow the primary. */
  mayBeFork(generation: number): boolean {
    return this.ahead !== null && this.confirmedIn !== generation && this.levelIn !== generation
  }

  /** `matches` is what a marker's test gave. */
  noteMarker(matches: boolean, generation: number): void {
    this.confirmedIn = matches ? generation : 0
    this.forkedIn = matches ? 0 : generation
  }

  /** `knownAt` is when the standby's LSN arrived. */
  compare(lsn: number, knownAt: number, history: WalHistory, generation: number): void {
    const { latest, sampledAt } = history
    if (latest === undefined) return
    if (lsn === latest.inserted || lsn === latest.flushed) this.levelIn = generation
    const isSampled = lsn === latest.flushed || lsn === history.lastPassed(lsn)?.inserted
    if (!isSampled && lsn !== this.missed) this.misses++
    this.missed = isSampled ? null : lsn

    const { ahead } = this
    if (ahead === null || ahead.lsn <= latest.inserted) this.ahead = lsn > latest.inserted ? { lsn, at: knownAt } : null
    if (this.ahead !== null && sampledAt > this.ahead.at) this.forkedIn = generation
  }
}
