import { clearTimeout, runningTime, setTimeout } from '../../base/time.js'

export const MAX_WAITING = 100_000

const LONGEST_TIMER = 2 ** 31 - 1

export interface Waiter {
  queue: WaitQueue | null
  selectAgain(): void
}

/** Operations waiting for a node. When the cluster changes, each retries server selection, oldest first. */
export class WaitQueue {
  private waiters = new Set<Waiter>()
  private timer: NodeJS.Timeout | null = null
  private timerDue = Number.POSITIVE_INFINITY

  get isEmpty(): boolean {
    return this.waiters.size === 0
  }

  get isFull(): boolean {
    return this.waiters.size >= MAX_WAITING
  }

  /** The waiter is woken by `until` at the latest. Returns false where the queue is full. */
  enter(waiter: Waiter, until: number): boolean {
    if (this.isFull) return false
    if (waiter.queue !== this) waiter.queue?.leave(waiter)
    this.waiters.add(waiter)
    waiter.queue = this
    if (until < this.timerDue) {
      this.stopTimer()
      this.timerDue = until
      this.timer = setTimeout(this.onTimer, Math.min(Math.max(0, until - runningTime()), LONGEST_TIMER))
    }
    return true
  }

  leave(waiter: Waiter): void {
    this.waiters.delete(waiter)
    waiter.queue = null
    if (this.isEmpty) this.stopTimer()
  }

  wake(): void {
    if (this.isEmpty) return
    const { waiters } = this
    this.waiters = new Set()
    for (const waiter of waiters) {
      if (waiter.queue !== this) continue
      waiter.queue = null
      waiter.selectAgain()
    }
    if (this.isEmpty) this.stopTimer()
  }

  /** Wakes waiters in order until one of them has to go on waiting. */
  wakeUntilBlocked(): void {
    for (const waiter of this.waiters) {
      waiter.selectAgain()
      if (waiter.queue === this) return
    }
  }

  private readonly onTimer = (): void => {
    this.stopTimer()
    this.wake()
  }

  private stopTimer(): void {
    if (this.timer) clearTimeout(this.timer)
    this.timer = null
    this.timerDue = Number.POSITIVE_INFINITY
  }
}
