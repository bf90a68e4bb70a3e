/**
 * Orders what happens at one level of a transaction. A savepoint has the connection to itself, since rolling
 * back to it would undo whatever else had been sent meanwhile.
 */
export class Turns {
  private queue: { isExclusive: boolean; start: () => void }[] = []
  private isTaken = false
  private isAdvancing = false
  private running = 0
  private whenIdle: (() => void)[] = []

  get waiting(): number {
    return this.queue.length
  }

  /** `start` gets a function to call when it is done. Queries may overlap each other, as the driver pipelines them. */
  take(isExclusive: boolean, start: (done: () => void) => void): void {
    const done = (): void => {
      this.running--
      if (isExclusive) this.isTaken = false
      this.advance()
    }
    if (this.isAdvancing || this.running > 0 || this.queue.length > 0)
      this.queue.push({ isExclusive, start: () => start(done) })
    else {
      this.running++
      this.isTaken = isExclusive
      this.isAdvancing = true
      start(done)
      this.isAdvancing = false
    }
    this.advance()
  }

  /** Resolves when nothing is running or waiting. */
  idle(): Promise<void> {
    return this.running === 0 && this.queue.length === 0
      ? Promise.resolve()
      : new Promise((resolve) => this.whenIdle.push(resolve))
  }

  private advance(): void {
    if (this.isAdvancing || (this.queue.length === 0 && this.whenIdle.length === 0)) return
    this.isAdvancing = true
    let started = 0
    for (
      let next = this.queue[0];
      next && !this.isTaken && !(next.isExclusive && this.running > 0);
      next = this.queue[++started]
    ) {
      this.running++
      this.isTaken = next.isExclusive
      next.start()
    }
    if (started > 0) this.queue = this.queue.slice(started)
    this.isAdvancing = false
    if (this.running === 0 && this.queue.length === 0) for (const resolve of this.whenIdle.splice(0)) resolve()
  }
}
