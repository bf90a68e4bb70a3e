import { NEVER } from '../../base/time.js'
import type { WalHistory } from './history.js'
import { Lineage } from './lineage.js'

/** A replica within `max_lag` but over half of it returns after this long. */
const STEADY_FOR = 3000
/** A measured delay is believed for this long. */
const DELAY_MEMORY = 2000

/** How far one server has got. Times are in milliseconds. */
export class Replay {
  lsn: number | null = null
  /** When the server was last asked, and when this LSN first arrived. */
  observedAt = NEVER
  reachedAt = NEVER
  /** The age of the last replayed commit when it was asked. */
  commitAge: number | null = null
  /** The replica has every write that finished by this tick. */
  provenTick = 0
  lag: number | null = null
  /** How long the oldest write that is not proven had been known when the replica was last asked. */
  overdue = 0
  isLagging = false
  /** After a pause in probing, the server's lag is not known until the primary has been sampled after this time. */
  awaitsSampleAfter = NEVER
  /** Until when the latest answers show that the server is within `max_lag`. */
  usableUntil = NEVER
  /** Whether only a new sample of the primary can show that. */
  needsSample = false
  /** The server trails a sample taken after a gap and will not give its last commit's age, so it may be past `max_lag`. */
  isLagUnknown = false
  lineage = new Lineage()
  private overLimitAt = NEVER
  private delay = 0
  private delayAt = NEVER
  private passedAt = NEVER

  /** A restarted standby can open at an earlier LSN than it had, and on another history. */
  forget(): void {
    this.lsn = null
    this.provenTick = 0
    this.overdue = 0
    this.lag = null
    this.usableUntil = NEVER
    this.isLagUnknown = false
    this.delayAt = NEVER
    this.lineage = new Lineage()
  }

  /** Answers on different connections cross, so only one that was asked for later shows that replay has started over. */
  hasGoneBack(lsn: number, askedAt: number): boolean {
    return this.lsn !== null && lsn < this.lsn && askedAt > this.reachedAt
  }

  observe(lsn: number, commitAge: number | null, askedAt: number, now: number): void {
    if (this.lsn !== null && lsn < this.lsn) return
    if (lsn !== this.lsn) this.reachedAt = now
    this.lsn = lsn
    this.commitAge = commitAge
    this.observedAt = Math.max(this.observedAt, askedAt)
  }

  /** How long the server has lately taken to pass a sample. */
  recentDelay(now: number): number {
    return now - this.delayAt < DELAY_MEMORY ? this.delay : 0
  }

  /** With no primary there is nothing to fall further behind, so the caller then stops the clock at `until`. */
  measure(history: WalHistory, until: number, mayProve = true): void {
    const { lsn } = this
    if (lsn === null || history.latest === undefined) return
    const passed = mayProve ? history.lastPassed(lsn) : undefined
    this.provenTick = Math.max(this.provenTick, passed?.tick ?? 0)
    if (passed && passed.at > this.passedAt) {
      this.passedAt = passed.at
      // Polls only bracket the delay: it is no less than the last one found, and no more than this one does.
      const atMost = Math.max(0, this.reachedAt - passed.at)
      this.delay = Math.min(Math.max(this.recentDelay(this.observedAt), this.overdue), atMost)
      this.delayAt = this.observedAt
    }
    const asOf = Math.min(this.observedAt, until)
    this.overdue = Math.max(0, asOf - (history.covering(this.provenTick + 1)?.at ?? asOf))

    const missed = history.firstUnreached(lsn)
    this.lag = Math.max(0, asOf - (missed?.at ?? asOf))
    // Nobody saw when the primary got there, so the replica's last commit has to stand in. That errs towards the primary.
    if (missed && missed.gapFrom !== null)
      this.lag = Math.max(this.lag, Math.min(this.commitAge ?? 0, asOf - missed.gapFrom))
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
