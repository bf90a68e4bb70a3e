import { jitteredBackoff } from '../../base/time.js'
import type { Cluster } from '../cluster.js'
import type { Node } from '../node.js'

/** The pause between probes while a primary is being sought, or a standby has yet to be confirmed. */
const EAGER_PAUSE = 200
const EAGER_CONFIRMATION = 10_000
const FIRST_BACKOFF = 50
const LONGEST_BACKOFF = 1500

/**
 * An open connection stays where it is when its name moves, so the name is dialled again after this long. A login is
 * costly, and a move matters little while the old server does its job. The pool's new connections show a move at once.
 */
const CONNECTION_LIFETIME = { healthy: 600_000, troubled: 10_000 }
/** The same while a primary is being sought: for a name that led to it before, and for the others. */
const SEEKING_LIFETIME = { writer: 250, other: 2000 }

/** How often nodes are probed and dialled, in milliseconds. */
export class ProbeSchedule {
  private topology = { generation: 0, since: 0 }

  constructor(
    private readonly cluster: Cluster,
    private readonly interval: number,
  ) {}

  /** Must be called after each change of the topology. */
  onChange(): void {
    const { generation } = this.cluster.topology
    if (generation !== this.topology.generation) this.topology = { generation, since: this.cluster.clock.now() }
  }

  pause(node: Node, failures: number): number {
    const { isSeeking, interval } = this
    const isEager =
      isSeeking ||
      (node.serverType === 'unconfirmed' && this.cluster.clock.now() - this.topology.since < EAGER_CONFIRMATION)
    const usual = isEager ? Math.min(interval, EAGER_PAUSE) : interval
    return failures === 0
      ? usual
      : jitteredBackoff(failures, FIRST_BACKOFF, isSeeking ? usual : Math.max(usual, LONGEST_BACKOFF))
  }

  connectionLifetime(node: Node): number {
    const { isSettled, topology } = this.cluster
    if (!this.isSeeking || !isSettled) return CONNECTION_LIFETIME[this.mayHaveMoved(node) ? 'troubled' : 'healthy']
    const isWriter = node.declared === 'primary' || node === topology.knownPrimary?.node
    return isWriter && topology.awaited.length === 0 ? SEEKING_LIFETIME.writer : SEEKING_LIFETIME.other
  }

  /** A standby that has left the primary's history hints that the primary's name has moved too. */
  private mayHaveMoved(node: Node): boolean {
    const hasLeft = ({ serverType }: Node): boolean => serverType === 'diverged' || serverType === 'foreign'
    if (node.serverType === 'primary') return this.cluster.nodes.some(hasLeft)
    return node.objection !== null && !node.isDrained
  }

  private get isSeeking(): boolean {
    return this.cluster.writers.length === 0 && this.cluster.topology.splitBrain.length === 0
  }
}
