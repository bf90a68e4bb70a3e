import type { Writable } from 'node:stream'
import type { Withdrawable } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { copyInProgressError } from './errors.js'

/**
 * Keeps the order of what is sent on one connection, while a query with a prelude has that connection to itself.
 * It holds only what the driver would have queued.
 */
export class SendQueue {
  /** While the caller writes to a COPY, the driver refuses other queries: they could wait for ever. */
  copy: Writable | null = null
  private isBlocked = false
  private waiting: (() => void)[] = []
  private next = 0

  get isFree(): boolean {
    return !this.isBlocked && this.next === this.waiting.length
  }

  run(step: () => void, onRefused?: (error: Error) => void): void {
    if (this.isFree) step()
    else if (this.copy?.writable && onRefused) onRefused(copyInProgressError())
    else this.waiting.push(step)
  }

  /** For a `begin` or a `reserve`, which can be withdrawn before its turn as after it. */
  request<T>(start: () => Withdrawable<T>): Withdrawable<T> {
    if (this.isFree) return start()
    let started: Withdrawable<T> | undefined
    let isWithdrawn = false
    const result = new Promise<T>((resolve) =>
      this.run(() => {
        started = start()
        resolve(started)
        if (isWithdrawn) started.cancel?.().catch(ignore)
      }),
    )
    const cancel = async (): Promise<void> => {
      isWithdrawn = true
      await started?.cancel?.()
    }
    return Object.assign(result, { cancel })
  }

  block(): void {
    this.isBlocked = true
  }

  unblock(): void {
    this.isBlocked = false
    // Not at once: the driver is still handling the answer that freed the connection.
    if (!this.isFree) void Promise.resolve().then(() => this.drain())
  }

  private drain(): void {
    while (!this.isBlocked && this.next < this.waiting.length) this.waiting[this.next++]?.()
    if (this.next * 2 < this.waiting.length) return
    this.waiting = this.waiting.slice(this.next)
    this.next = 0
  }
}
