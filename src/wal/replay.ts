import type { WalHistory } from './history.js'

/** A replica within `max_lag` but over half of it returns after this long. */
const STEADY_FOR = 3000

/** How far one replica has got. Times are in milliseconds. */
export class Replay {
  lsn: number | null = null
  /** When the lsn was asked for. */
  observedAt = Number.NEGATIVE_INFINITY
  /** The age of the last replayed commit at that time. */
  commitAge: number | null = null
  /** The replica has every write that finished by this tick. */
  provenTick = 0
  lag: number | null = null
  /** How long the oldest write that is not proven had been known when the replica was last asked. */
  overdue = 0
  isLagging = false
  private overLimitAt = Number.NEGATIVE_INFINITY

  /** A restarted standby can open at an earlier lsn than it had. */
  forget(): void {
    this.lsn = null
    this.provenTick = 0
    this.overdue = 0
    this.lag = null
  }

  /** With no primary there is nothing to fall further behind, so the caller then stops the clock at `until`. */
  measure(history: WalHistory, until: number): void {
    const { lsn } = this
    if (lsn === null || history.latest === undefined) return
    this.provenTick = Math.max(this.provenTick, history.provenAt(lsn))
    const asOf = Math.min(this.observedAt, until)
    this.overdue = Math.max(0, asOf - (history.covering(this.provenTick + 1)?.at ?? asOf))

    const missed = history.firstUnreached(lsn)
    this.lag = Math.max(0, asOf - (missed?.at ?? asOf))
    // Nobody saw when the primary got there, so the replica's last commit has to stand in. That errs towards the primary.
    if (missed?.followsGap) this.lag = Math.max(this.lag, this.commitAge ?? 0)
  }

  /** Where no primary is known, a standby that trails another is as far behind as its last commit is old. */
  measureAgainst(others: readonly Replay[]): void {
    const { lsn } = this
    if (lsn !== null) this.lag = others.some((other) => (other.lsn ?? 0) > lsn) ? this.commitAge : 0
  }

  /** Returns whether `isLagging` changed. The way back is narrower than the way out, so that it does not flap. */
  judge(maxLag: number, now: number): boolean {
    const lag = this.lag ?? 0
    if (lag > maxLag) this.overLimitAt = now
    const was = this.isLagging
    this.isLagging = lag > maxLag || (was && lag > maxLag / 2 && now - this.overLimitAt < STEADY_FOR)
    return was !== this.isLagging
  }
}
