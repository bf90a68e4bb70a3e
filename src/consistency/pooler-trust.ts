import type { Node } from '../cluster/node.js'
import { clearTimeout, later, now, setImmediate } from '../time.js'
import type { LsnPoller } from './lsn-poller.js'

/** How long after a check the reads behind a pooler need none. No server crashes and comes back so fast. */
const TRUST = 30
/** How long the poll that ends such a time may take, and how long every read is checked if it takes longer. */
const PATIENCE = 100
const DISTRUST = 10_000

/**
 * Spares most reads behind a pooler their check. A pooler queues reads through a crash and then runs them on a standby
 * that has gone back, so reads that are still out when the trust ends start over unless the server shows that it is there.
 */
export class PoolerTrust {
  private readonly watched = new WeakSet<Node>()

  constructor(private readonly poller: LsnPoller) {}

  /** After a check that was sent at `askedAt` has found the expected server. */
  renew(node: Node, askedAt: number): void {
    const { address } = node
    const time = now()
    if (time < address.distrustedUntil || time >= askedAt + TRUST || this.watched.has(node)) return
    address.trustedUntil = askedAt + TRUST
    this.watched.add(node)
    later(address.trustedUntil - time, () => {
      address.trustedUntil = Number.NEGATIVE_INFINITY
      this.watched.delete(node)
      if (node.inFlight > 0) void this.verify(node)
    })
  }

  private async verify(node: Node): Promise<void> {
    let isAnswered = false
    const distrust = (): void => {
      if (isAnswered || now() < node.address.distrustedUntil) return
      node.address.distrustedUntil = now() + DISTRUST
      node.address.trustedUntil = Number.NEGATIVE_INFINITY
      node.pools.recheck()
    }
    // An answer that is already in the socket is read before the immediate runs.
    const timer = later(PATIENCE, () => setImmediate(distrust))
    isAnswered = await this.poller.askReplay(node)
    clearTimeout(timer)
    distrust()
  }
}
