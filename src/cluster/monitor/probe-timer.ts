import { clearTimeout, later, runningTime, setImmediate } from '../../base/time.js'
import type { Node } from '../node.js'

const STEPS = 8

export interface ProbeTimerOwner {
  /** Whether the probe is waiting for the application's `password` function. */
  isPaused(): boolean
  /** Called at each step once a quarter of the time is gone. */
  onQuarter(): void
  /** `isAnswering` says that the node answered a query in the latter half. */
  onTimeUp(isAnswering: boolean): void
}

/** Times one probe, leaving out what is not the server's doing: our own stalls and the `password` function. */
export class ProbeTimer {
  private readonly startedAt = runningTime()
  private countedAt = this.startedAt
  private left: number
  private wasPaused = false
  private answers: number | null = null
  private timer: NodeJS.Timeout | null = null

  constructor(
    private readonly node: Node,
    private readonly timeout: number,
    private readonly owner: ProbeTimerOwner,
  ) {
    this.left = timeout
    this.wait()
  }

  /** Leaves a quarter of the time at most. */
  shorten(): void {
    this.left = Math.min(this.left, this.timeout / 4)
    this.answers = this.node.answers
  }

  stop(): void {
    if (this.timer) clearTimeout(this.timer)
    this.timer = null
  }

  private wait(): void {
    // An answer that is already in the socket is read before the immediate runs.
    const timer = later(Math.min(this.timeout / STEPS, this.left), () =>
      setImmediate(() => this.timer === timer && this.step()),
    )
    this.timer = timer
  }

  private step(): void {
    const { node, owner } = this
    const time = runningTime()
    // The driver's own limit on connecting also ends the wait for a password.
    const isPaused = owner.isPaused() && time - this.startedAt < node.spec.endpoint.limits.connectTimeout
    if (!isPaused && !this.wasPaused) this.left -= time - this.countedAt
    this.countedAt = time
    this.wasPaused = isPaused
    if (this.left <= this.timeout / 2) this.answers ??= node.answers
    if (this.left > 0) this.wait()
    if (this.left <= 0) owner.onTimeUp(node.answers !== this.answers)
    else if (this.left <= this.timeout * 0.75) owner.onQuarter()
  }
}
