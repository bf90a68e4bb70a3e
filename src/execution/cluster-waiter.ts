import type { Cluster } from '../cluster/cluster.js'
import type { Policy } from '../options/schema.js'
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

  /** Resolves when a condition on the cluster holds, the time is up, or the client is destroyed. */
  when(condition: () => boolean, patience: number, signal?: AbortSignal): Promise<void> {
    const isOver = (): boolean => condition() || this.lifecycle.isDestroyed
    if (isOver() || signal?.aborted) return Promise.resolve()
    return new Promise((resolve) => {
      const done = (): void => {
        clearTimeout(timer)
        stop()
        signal?.removeEventListener('abort', done)
        resolve()
      }
      const timer = setTimeout(done, Math.max(0, patience))
      signal?.addEventListener('abort', done)
      const stop = this.cluster.onChange(() => {
        this.wake()
        if (isOver()) done()
      })
    })
  }

  /** Wakes the monitor, and resolves when enough nodes have answered to act on. */
  whenSettled(): Promise<void> {
    this.wake()
    if (this.cluster.isSettled) return Promise.resolve()
    const patience = this.policy.health.timeout * 1000 + SETTLING_MARGIN
    this.settling ??= this.when(() => this.cluster.isSettled, patience).then(() => {
      this.settling = null
    })
    return this.settling
  }
}
