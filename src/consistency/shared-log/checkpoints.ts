import { NEVER } from '../../base/time.js'
import { CLIENT_START, type OperationTime } from '../session.js'

const MAX_CHECKPOINTS = 1024
/** Thinning keeps checkpoints this many times closer together than they are old. */
const RESOLUTION = 16

/**
 * Translates the log's stamps into this client's ticks. Each reply carries the log's clock, and gets a tick as it
 * arrives. Every write with an earlier stamp had committed by then, so a later sample of the primary's LSN covers it.
 */
export class Checkpoints {
  private points: { readonly clock: number; readonly time: OperationTime }[]

  /** Writes up to `startedAt` committed before this client was made. */
  constructor(startedAt: number | null) {
    this.points = startedAt === null ? [] : [{ clock: startedAt, time: CLIENT_START }]
  }

  add(clock: number, time: OperationTime): void {
    // A reply that was overtaken tells nothing new.
    if (clock <= (this.points.at(-1)?.clock ?? NEVER)) return
    if (this.points.push({ clock, time }) > MAX_CHECKPOINTS) this.thin(clock)
  }

  /** A stamp in the future is a commit under way. If that has happened, then it did so before the latest reply. */
  timeOf(stamp: number): OperationTime {
    const { points } = this
    let [low, high] = [0, points.length - 1]
    while (low < high) {
      const middle = (low + high) >>> 1
      if ((points[middle]?.clock ?? 0) >= stamp) high = middle
      else low = middle + 1
    }
    return points[low]?.time ?? CLIENT_START
  }

  /** Dropping a checkpoint makes a read wait for a later one, and so is always safe. */
  private thin(latest: number): void {
    let kept = NEVER
    this.points = this.points.filter(({ clock }) => {
      if (clock !== latest && clock - kept < (latest - clock) / RESOLUTION) return false
      kept = clock
      return true
    })
  }
}
