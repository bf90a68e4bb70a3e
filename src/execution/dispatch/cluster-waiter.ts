import type { Policy } from '../../base/options/schema.js'
import { clearTimeout, runningTime, setTimeout } from '../../base/time.js'
import type { Cluster } from '../../cluster/cluster.js'
import { firstConnectTimeout, primaryPatience } from '../../cluster/patience.js'
import type { Lifecycle } from './lifecycle.js'

/** Beyond a probe's time-out, or discovery's, for the first answers after the monitor wakes. */
const SETTLING_MARGIN = 11_000

/** Waits for the cluster on behalf of whatever is not an operation: a listener, a token or a look-up. */
export class ClusterWaiter {
  private settling: Promise<void> | null = null

  constructor(
    private readonly cluster: Cluster,
    private readonly lifecycle: Lifecycle,
    private readonly policy: Policy,
    private readonly wake: () => void,
  ) {}

  /**
   * Resolves when a condition on the cluster holds, the time is up, or the client is destroyed. A `patience` that is a
   * function is asked again at each change.
   */
  when(condition: () => boolean, patience: number | (() => number), signal?: AbortSignal): Promise<void> {
    const startedAt = runningTime()
    const left = (): number => startedAt + (typeof patience === 'number' ? patience : patience()) - runningTime()
    const isOver = (): boolean => condition() || this.lifecycle.isDestroyed || signal?.aborted === true
    if (isOver()) return Promise.resolve()
    return new Promise((resolve) => {
      const check = (): void => {
        clearTimeout(timer)
        if (!isOver() && left() > 0) {
          timer = setTimeout(check, left())
          return
        }
        stop()
        signal?.removeEventListener('abort', check)
        resolve()
      }
      let timer = setTimeout(check, Math.max(0, left()))
      signal?.addEventListener('abort', check)
      const stop = this.cluster.onChange(() => {
        this.wake()
        check()
      })
    })
  }

  /** Resolves when there is a primary or a split brain, or when a write that began at `since` would give up. */
  whenPrimary(since: number): Promise<void> {
    const { cluster, policy } = this
    const spent = runningTime() - since
    this.wake()
    return this.when(
      () => cluster.writers.length > 0 || cluster.topology.splitBrain.length > 0,
      () =>
        (firstConnectTimeout(cluster, policy) ??
          Math.max(policy.failover_timeout * 1000, primaryPatience(cluster, policy))) - spent,
    )
  }

  /** Wakes the monitor, and resolves when enough nodes have answered to act on. */
  whenSettled(): Promise<void> {
    this.wake()
    if (this.cluster.isSettled) return Promise.resolve()
    const { cluster, policy } = this
    const patience = (): number =>
      firstConnectTimeout(cluster, policy) ??
      Math.max(policy.health.timeout * 1000 + SETTLING_MARGIN, primaryPatience(cluster, policy))
    this.settling ??= this.when(() => this.cluster.isSettled, patience).then(() => {
      this.settling = null
    })
    return this.settling
  }
}
