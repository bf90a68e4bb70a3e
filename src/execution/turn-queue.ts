/** Turns with the same access may overlap, unless that access is `alone`. */
export type Access = 'read' | 'write' | 'alone'

/**
 * Keeps statements in the order in which they were started, wherever they share one connection: under `max: 1`, on a
 * held or routed connection, and at each level of a transaction.
 *
 * A turn first `claim`s an access, which waits for the turns ahead. Nothing behind the turn starts until it calls
 * `allowOverlap` or `end`.
 */
export class TurnQueue {
  /** The turns that have not ended, and let nothing overlap with them yet. */
  waiting = 0
  private first: Turn | null = null
  private last: Turn | null = null
  /** The turns that let others overlap with them, and have not ended. */
  overlapping = 0
  private overlappingAccess: Access = 'alone'

  get isIdle(): boolean {
    return this.waiting === 0 && this.overlapping === 0
  }

  enter(): Turn {
    const turn = new Turn(this)
    if (this.last) this.last.next = turn
    else this.first = turn
    this.last = turn
    this.waiting++
    return turn
  }

  /** Runs `work` in a turn of its own: at once, if nothing is ahead. */
  async run<T>(access: Access, work: () => T): Promise<Awaited<T>> {
    const turn = this.enter()
    try {
      const ahead = turn.claim(access)
      if (ahead) await ahead
      return await work()
    } finally {
      turn.end()
    }
  }

  /** For `Turn` only. */
  admits(turn: Turn): boolean {
    const mayOverlap = turn.access === this.overlappingAccess && turn.access !== 'alone'
    return this.first === turn && (this.overlapping === 0 || mayOverlap)
  }

  /** For `Turn` only. */
  onStateChanged(turn: Turn, before: Turn['state']): void {
    if (before === 'waiting') this.waiting--
    else this.overlapping--
    if (turn.state === 'overlapping') {
      this.overlapping++
      this.overlappingAccess = turn.access
    }
    while (this.first && this.first.state !== 'waiting') {
      const { first } = this
      this.first = first.next
      first.next = null
    }
    if (this.first === null) this.last = null
    else if (this.admits(this.first)) this.first.wake()
  }
}

export class Turn {
  state: 'waiting' | 'overlapping' | 'ended' = 'waiting'
  access: Access = 'alone'
  next: Turn | null = null
  private onAdmitted: (() => void) | null = null

  constructor(private readonly queue: TurnQueue) {}

  /** Whether nothing ahead of this turn is waiting or running. */
  get isFirst(): boolean {
    return this.queue.admits(this)
  }

  /** Null where the turn may go ahead now. A turn may claim again before it allows an overlap. Ending it ends the wait too. */
  claim(access: Access): Promise<void> | null {
    this.access = access
    if (this.state !== 'waiting' || this.queue.admits(this)) return null
    return new Promise((resolve) => {
      this.onAdmitted = resolve
    })
  }

  allowOverlap(): void {
    if (this.state === 'waiting' && this.access !== 'alone') this.changeTo('overlapping')
  }

  end(): void {
    if (this.state !== 'ended') this.changeTo('ended')
    this.wake()
  }

  /** For `TurnQueue` only. */
  wake(): void {
    this.onAdmitted?.()
    this.onAdmitted = null
  }

  private changeTo(state: Turn['state']): void {
    const before = this.state
    this.state = state
    this.queue.onStateChanged(this, before)
  }
}
