import { clearTimeout, later, now } from '../base/time.js'
import type { Node } from '../cluster/node.js'
import type { LsnPoller } from '../cluster/wal/lsn-poller.js'

/** How long after the server was last asked the reads behind a pooler need no check. */
const TRUST_PERIOD = 30
/** A server takes longer than this and `TRUST_PERIOD` to crash and come back. */
const POLL_PATIENCE = 30

/**
 * Spares most reads behind a pooler their check. A pooler queues reads through a crash and then runs them on a standby
 * that has gone back. So the server is polled while reads are out, and while a poll is late their answers are held.
 */
export class PoolerTrust {
  private readonly watched = new WeakSet<Node>()

  constructor(private readonly poller: LsnPoller) {}

  /** Call when a check that was sent at `askedAt` has found the expected server. */
  renew(node: Node, askedAt: number): void {
    const { address } = node
    if (now() >= askedAt + TRUST_PERIOD || address.pendingCrashCheck !== null) return
    address.trustedUntil = Math.max(address.trustedUntil, askedAt + TRUST_PERIOD)
    if (!this.watched.has(node)) void this.watch(node)
  }

  /** Ends once a poll has followed the last read that was trusted. Polls extend the trust for as long as reads go on. */
  private async watch(node: Node): Promise<void> {
    const { address } = node
    this.watched.add(node)
    let [askedAt, answers] = [now(), node.answers + 1]
    while (askedAt < address.trustedUntil) {
      await new Promise<void>((resolve) => later(TRUST_PERIOD / 2, resolve))
      const isBusy = node.answers > answers
      askedAt = now()
      answers = node.answers
      if (!isBusy && node.inFlight === 0) continue
      const isSound = await this.verify(node)
      if (isSound && isBusy) address.trustedUntil = Math.max(address.trustedUntil, askedAt + TRUST_PERIOD)
    }
    this.watched.delete(node)
  }

  private async verify(node: Node): Promise<boolean> {
    const { address, generation } = node
    const verification = this.poller.askReplay(node).then((isAnswered) => {
      if (isAnswered && node.generation === generation) return true
      address.trustedUntil = Number.NEGATIVE_INFINITY
      node.pools.recheck()
      return false
    })
    const timer = later(POLL_PATIENCE, () => {
      address.pendingCrashCheck = verification
    })
    const isSound = await verification
    clearTimeout(timer)
    address.pendingCrashCheck = null
    return isSound
  }
}
