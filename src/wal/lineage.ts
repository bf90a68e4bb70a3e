import type { WalHistory } from './history.js'

/**
 * Whether one standby replays this primary's history. A fork has the same system identifier and may have the same
 * timeline, and its LSNs would prove writes that it never got. The numbers are generations of the topology.
 */
export class Lineage {
  /** It reported a marker's outcomes. */
  confirmedIn = 0
  /** It was found at the very LSN of the primary, which spares a quiet cluster the marker. */
  levelIn = 0
  /** It reported other outcomes, or was ahead of the primary. */
  forkedIn = 0
  /** An LSN beyond the latest sample, and when it was known. The next sample tells whether the primary has it. */
  ahead: { readonly lsn: number; readonly at: number } | null = null

  /** Since when it has been observed without either sign. */
  doubtedAt: number | null = null

  follows(generation: number): boolean {
    return this.forkedIn !== generation && (this.confirmedIn === generation || this.levelIn === generation)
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
    const { ahead } = this
    if (ahead === null || ahead.lsn <= latest.inserted) this.ahead = lsn > latest.inserted ? { lsn, at: knownAt } : null
    if (this.ahead !== null && sampledAt > this.ahead.at) this.forkedIn = generation
  }
}
