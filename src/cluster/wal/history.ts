import { NEVER } from '../../base/time.js'

export interface WalGeometry {
  readonly pageSize: number
  readonly segmentSize: number
}

/** The primary's LSNs at one moment. */
export interface Sample {
  /** Every write that had finished by this tick of the logical clock lies before `inserted`. */
  tick: number
  inserted: number
  /** How far a healthy replica gets without anything more being written. */
  reachable: number
  readonly flushed: number
  /** When this position first arrived, and when a sample last returned it. */
  readonly at: number
  askedAt: number
  /** Set where sampling had paused before this sample: the primary may have got here at any time since this one. */
  readonly gapFrom: number | null
}

const PAGE_HEADER = 24
const SEGMENT_HEADER = 40
/** Longer than nearly any WAL record. */
const LONG_RECORD = 256 * 1024
const MAX_SAMPLES = 1024
/** Thinning keeps samples this many times closer together than they are old. */
const RESOLUTION = 16

/** An insert LSN just past a page header is not reached by replay until more is written. The boundary is. */
export function replayable(lsn: number, { pageSize, segmentSize }: WalGeometry): number {
  if (lsn % segmentSize === SEGMENT_HEADER) return lsn - SEGMENT_HEADER
  return lsn % pageSize === PAGE_HEADER ? lsn - PAGE_HEADER : lsn
}

/** The primary's recent LSNs on one timeline, oldest first. Lag and freshness are both measured against this history. */
export class WalHistory {
  /** Set when sampling resumes after a pause. */
  hasGap = true
  /** When the latest sample was asked for. */
  sampledAt = NEVER
  private answeredAt = NEVER
  private samples: Sample[] = []

  get oldest(): Sample | undefined {
    return this.samples[0]
  }

  get latest(): Sample | undefined {
    return this.samples.at(-1)
  }

  clear(): void {
    this.samples = []
  }

  /** Transaction ids have no geometry. */
  record(
    tick: number,
    insertLsn: number,
    flushed: number,
    geometry: WalGeometry | null,
    at: number,
    askedAt = at,
  ): void {
    const { latest } = this
    const inserted = geometry ? replayable(insertLsn, geometry) : insertLsn
    // An answer that was overtaken must not pass for a crash.
    if (latest && inserted < latest.inserted && askedAt < this.answeredAt) return
    const gapFrom = this.hasGap ? (latest?.askedAt ?? NEVER) : null
    this.hasGap = false
    this.sampledAt = Math.max(this.sampledAt, askedAt)
    this.answeredAt = at
    if (latest?.inserted === inserted && latest.flushed === flushed) {
      latest.tick = Math.max(latest.tick, tick)
      latest.askedAt = this.sampledAt
      return
    }
    // A crash loses what was not flushed, and the primary then writes over those LSNs.
    if (latest && inserted < latest.inserted) {
      for (const sample of this.samples) {
        sample.inserted = Math.min(sample.inserted, inserted)
        sample.reachable = Math.min(sample.reachable, inserted)
      }
    }
    // The background flush stops at a page boundary, perhaps inside a record that cannot be replayed yet.
    const mayBeTorn = geometry !== null && flushed < inserted && flushed % geometry.pageSize === 0
    const reachable = Math.max(latest?.reachable ?? 0, mayBeTorn ? flushed - LONG_RECORD : Math.min(flushed, inserted))
    tick = Math.max(tick, latest?.tick ?? 0)
    this.samples.push({ tick, inserted, reachable, flushed, at, askedAt, gapFrom })
    if (this.samples.length > MAX_SAMPLES) this.thin(at)
  }

  /** The earliest sample that covers a tick. */
  covering(tick: number): Sample | undefined {
    return this.samples[this.indexWhere((sample) => sample.tick >= tick)]
  }

  /** The latest sample whose writes a replica at this LSN is sure to have. */
  lastPassed(lsn: number): Sample | undefined {
    return this.samples[this.indexWhere(({ inserted }) => inserted > lsn) - 1]
  }

  /** The earliest sample that a replica at this LSN could have reached and has not. */
  firstUnreached(lsn: number): Sample | undefined {
    return this.samples[this.indexWhere(({ reachable }) => reachable > lsn)]
  }

  private indexWhere(isPast: (sample: Sample) => boolean): number {
    let [low, high] = [0, this.samples.length]
    while (low < high) {
      const middle = (low + high) >>> 1
      if (isPast(this.samples[middle] as Sample)) high = middle
      else low = middle + 1
    }
    return low
  }

  // Dropping a sample makes a read wait for a later one, and so is always safe.
  private thin(now: number): void {
    const { latest } = this
    let keptAt = Number.NEGATIVE_INFINITY
    this.samples = this.samples.filter((sample) => {
      if (sample !== latest && sample.at - keptAt < Math.max(1, (now - sample.at) / RESOLUTION)) return false
      keptAt = sample.at
      return true
    })
  }
}
