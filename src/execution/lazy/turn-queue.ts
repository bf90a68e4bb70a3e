import { queueMicrotask } from '../../base/time.js'

/** Runs one thing at a time, in order. A turn that finds it free costs no closure and no microtask. */
export class TurnQueue {
  private readonly queue: (() => void)[] = []
  private isTaken = false

  get waiting(): number {
    return this.queue.length
  }

  takeIfFree(): boolean {
    if (this.isTaken) return false
    this.isTaken = true
    return true
  }

  take(start: () => void): void {
    if (this.takeIfFree()) start()
    else this.queue.push(start)
  }

  /** Ends the turn. One that is waiting starts a microtask later, when this one's caller has had its answer. */
  pass(): void {
    const next = this.queue.shift()
    if (next) queueMicrotask(next)
    else this.isTaken = false
  }
}
