import { queueMicrotask } from '../time.js'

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
    if (this.queue.length > 0) this.passSoon()
    else this.isTaken = false
  }

  /** Ends the turn a microtask later, so that a callback that is about to run cannot start the next one inside it. */
  passSoon(): void {
    queueMicrotask(() => {
      const start = this.queue.shift()
      if (start) start()
      else this.isTaken = false
    })
  }
}
