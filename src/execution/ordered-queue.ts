import { MAX_WAITING } from './wait-queue.js'

/** Reads may overlap, writes are kept in order by their one connection, and a lease has it to itself. */
export type Access = 'read' | 'write' | 'lease'

export interface Traveller {
  readonly isDone: boolean
  /** Whether its verdict could depend on earlier writes. */
  readonly looksLikeRead: boolean
  /** Null while the verdict is being worked out. The traveller then calls `advance`. */
  plan(): Access | null
  place(): void
}

/**
 * With `max: 1` a plain client runs statements in the order in which they were started, awaited or not.
 * This keeps that order between the primary and the replicas.
 */
export class Lane {
  private queue: Traveller[] = []
  private head = 0
  private readonly running = new Map<Traveller, Access>()
  private readonly counts: Record<Access, number> = { read: 0, write: 0, lease: 0 }
  private isAdvancing = false

  /** Returns false where the queue is full. */
  enter(traveller: Traveller): boolean {
    if (this.queue.length - this.head >= MAX_WAITING) return false
    this.queue.push(traveller)
    this.advance()
    return true
  }

  leave(traveller: Traveller): void {
    const access = this.running.get(traveller)
    if (access) this.counts[access]--
    this.running.delete(traveller)
    if (this.head < this.queue.length) queueMicrotask(() => this.advance())
  }

  /** Statements started after a lease was granted have no order to keep with it, unless others are still behind it. */
  onGranted(traveller: Traveller): void {
    if (this.head === this.queue.length) this.leave(traveller)
  }

  advance(): void {
    if (this.isAdvancing) return
    this.isAdvancing = true
    for (let next = this.queue[this.head]; next && (next.isDone || this.admit(next)); next = this.queue[this.head])
      this.head++
    if (this.head * 2 > this.queue.length) [this.queue, this.head] = [this.queue.slice(this.head), 0]
    this.isAdvancing = false
  }

  private admit(traveller: Traveller): boolean {
    const { counts } = this
    if (counts.lease > 0 || (traveller.looksLikeRead && counts.write > 0)) return false
    const access = traveller.plan()
    if (access === null || counts[access === 'read' ? 'write' : 'read'] > 0) return false
    counts[access]++
    this.running.set(traveller, access)
    traveller.place()
    return true
  }
}
