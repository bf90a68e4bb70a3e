import { NEVER } from '../../base/time.js'
import type { Node } from '../node.js'

/** How long a connection of the pool may take to open before ours is suspected of being in its way. */
const PATIENCE = 400
/** Where the same work goes on waiting, ours is given up again after this long. */
const REPEAT = 3000
/** For this long after we have given ours up, the server may still be counting that connection. */
const RELEASE = 1000
/** How often one operation tries again in that time. */
export const MAX_RETRIES_WHEN_FULL = 10
/** Our connection frees its slot only when its look-up has ended, so a login's tries are spread over up to two seconds. */
export const PAUSE_STEP_WHEN_FULL = 40

/**
 * Notices when our connection to a node is one that the application needs. A full server says so, but a pooler in
 * session mode only keeps the pool waiting.
 */
export class ConnectionLimitWatcher {
  private stuck: { serial: number; due: number } | null = null
  private suspectedAt = NEVER
  private gaveUpAt = NEVER

  constructor(
    private readonly node: Node,
    private readonly monitor: { probe(): Promise<void>; giveUpConnection(): boolean },
  ) {}

  /** Looks for work that is stuck waiting for a connection. The monitor calls this a few times a second. */
  check(): void {
    const serial = this.node.pools.awaitingConnection(this.node.connections)
    if (serial === null) this.stuck = null
    else if (serial !== this.stuck?.serial) this.stuck = { serial, due: this.node.clock.runningTime() + PATIENCE }
    else if (this.node.clock.runningTime() >= this.stuck.due) {
      this.stuck.due = this.node.clock.runningTime() + REPEAT
      void this.giveUpIf(() => this.node.pools.awaitingConnection(this.node.connections) === serial)
    }
  }

  /** The pool cannot connect, and the driver does not say why. */
  onUnreachable(): void {
    if (this.node.clock.runningTime() < this.suspectedAt + REPEAT) return
    this.suspectedAt = this.node.clock.runningTime()
    void this.giveUpIf(() => true)
  }

  /** Called when the server has refused the pool for lack of room. Returns whether the pool should try again. */
  makeRoom(): boolean {
    return this.giveUp() || this.node.clock.runningTime() < this.gaveUpAt + RELEASE
  }

  /** For a connection that is opened outside the pool. */
  async whileConnecting<T>(opening: Promise<T>): Promise<T> {
    let isOpening = true
    const timer = this.node.clock.later(PATIENCE, () => void this.giveUpIf(() => isOpening))
    try {
      return await opening
    } finally {
      isOpening = false
      this.node.clock.cancel(timer)
    }
  }

  /** The wait may be a silent network's doing, which only a probe on our open connection can show. */
  private async giveUpIf(isWaiting: () => boolean): Promise<void> {
    await this.monitor.probe()
    if (isWaiting() && this.node.health === 'up') this.giveUp()
  }

  private giveUp(): boolean {
    const hadOne = this.monitor.giveUpConnection()
    if (hadOne) this.gaveUpAt = this.node.clock.runningTime()
    return hadOne
  }
}
