import { queueMicrotask } from '../../base/time.js'
import { MAX_WAITING } from './wait-queue.js'

/** Reads may overlap, writes are kept in order by their one connection, and a lease has it to itself. */
export type Access = 'read' | 'write' | 'lease'

export interface Ordered {
  readonly isDone: boolean
  /** Whether its verdict could depend on earlier writes. */
  readonly looksLikeRead: boolean
  /** Null while the verdict is being worked out. The operation then calls `advance`. */
  plan(): Access | null
  place(): void
}

/**
 * With `max: 1` a plain client runs statements in the order in which they were started, awaited or not.
 * This keeps that order between the primary and the replicas.
 */
export class OrderedQueue {
  private queue: Ordered[] = []
  private head = 0
  private readonly running = new Map<Ordered, Access>()
  private readonly counts: Record<Access, number> = { read: 0, write: 0, lease: 0 }
  private isAdvancing = false

  /** Returns false where the queue is full. */
  enter(operation: Ordered): boolean {
    if (this.queue.length - this.head >= MAX_WAITING) return false
    this.queue.push(operation)
    this.advance()
    return true
  }

  leave(operation: Ordered): void {
    const access = this.running.get(operation)
    if (access) this.counts[access]--
    this.running.delete(operation)
    if (this.head < this.queue.length) queueMicrotask(() => this.advance())
  }

  /** Statements started after a lease was granted have no order to keep with it, unless others are still behind it. */
  onGranted(operation: Ordered): void {
    if (this.head === this.queue.length) this.leave(operation)
  }

  advance(): void {
    if (this.isAdvancing) return
    this.isAdvancing = true
    for (let next = this.queue[this.head]; next && (next.isDone || this.admit(next)); next = this.queue[this.head])
      this.head++
    if (this.head * 2 > this.queue.length) [this.queue, this.head] = [this.queue.slice(this.head), 0]
    this.isAdvancing = false
  }

  private admit(operation: Ordered): boolean {
    const { counts } = this
    if (counts.lease > 0 || (operation.looksLikeRead && counts.write > 0)) return false
    const access = operation.plan()
    if (access === null || counts[access === 'read' ? 'write' : 'read'] > 0) return false
    counts[access]++
    this.running.set(operation, access)
    operation.place()
    return true
  }
}
