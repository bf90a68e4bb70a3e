import { isOutage } from '../../base/driver/faults.js'
import { codeOf } from '../../base/errors.js'
import { isSecondWriter } from '../announce.js'
import type { Cluster } from '../cluster.js'
import type { Node } from '../node.js'
import type { PoolUser } from '../node-pool.js'
import { differ, type ServerDescription } from '../topology/description.js'
import type { ProbeOutcome } from './prober.js'

/** Work in pools that were replaced because their connections may lead nowhere. */
interface Stranded {
  due: number
  /** What each user was waiting for at the last look. Null where all of them are to be ended. */
  statements: Map<PoolUser, object | null> | null
}

/**
 * Decides what becomes of the work on a node that probes do not reach. Reads may move at once. Anything else ends when
 * its socket closes, when another node has become the primary, or after `abandonAfter` without an answer.
 */
export class Eviction {
  private readonly unreachable = new Map<Node, { since: number; answers: number }>()
  private readonly stranded = new Map<Node, Stranded>()
  /** Former primaries that may still have work from that time. */
  private readonly replaced = new Set<Node>()
  private primary: Node | null = null

  /** Both times are in milliseconds. */
  constructor(
    private readonly cluster: Cluster,
    private readonly timeout: number,
    private readonly abandonAfter: number,
  ) {}

  /** Must be called after the cluster has been updated, so that reads can tell whether they have somewhere else to go. */
  onDown(node: Node, outcome: Exclude<ProbeOutcome, { kind: 'answered' }>): void {
    const { pools, answers } = node
    const isSilent = outcome.kind === 'silent'
    // The primary's connections hold state that nothing can replace, and they may well be intact.
    if (node !== this.primary) pools.distrust()
    else if (!isSilent) pools.recall()
    // A server that is shutting down will finish or fail its work by itself. A pooler that has lost its server will not.
    if (!isSilent && (!isOutage(outcome.error) || codeOf(outcome.error) === '57P03')) return
    if (!this.unreachable.has(node))
      this.unreachable.set(node, { since: isSilent ? outcome.slow.since : this.cluster.clock.runningTime(), answers })
    pools.moveReads(outcome.error)
  }

  /** `before` is the node's previous description. */
  onUp(node: Node, before: ServerDescription | null, outcome: ProbeOutcome, isOtherServer: boolean): void {
    this.unreachable.delete(node)
    if (outcome.kind !== 'answered' || !(isOtherServer || outcome.isRerouted)) return
    node.pools.distrust()
    // Where the same connection has come to lead to the new primary, a pooler has moved the pool's as well.
    const isPromotion =
      node === this.primary && outcome.route === 'dialled' && differ(before?.timeline, node.description?.timeline)
    if (isPromotion) this.stranded.set(node, { due: this.cluster.clock.runningTime() + this.timeout, statements: null })
    else if (!this.stranded.has(node)) this.watchStranded(node)
  }

  /** Must be called after each change of the topology. */
  followPrimary(): void {
    const { topology, writers } = this.cluster
    const primary = topology.knownPrimary?.node ?? null
    if (primary !== this.primary && (primary === null || writers.length > 0)) {
      if (this.primary && primary) this.replaced.add(this.primary)
      if (primary) this.replaced.delete(primary)
      this.primary = primary
    }
    for (const node of this.replaced) {
      // A former primary that is still writable would acknowledge writes that its successor never gets.
      const mustEnd = node.health === 'down' || isSecondWriter(node)
      if (mustEnd) this.evict(node)
      if (mustEnd || node.inFlight === 0) this.replaced.delete(node)
    }
  }

  /** Ends overdue work. The monitor calls this a few times a second. */
  check(): void {
    const time = this.cluster.clock.runningTime()
    for (const [node, { since, answers }] of this.unreachable) {
      const isOverdue = node.answers === answers && time >= since + this.abandonAfter
      if (isOverdue) this.evict(node)
      if (isOverdue || node.answers !== answers) this.unreachable.set(node, { since: time, answers: node.answers })
    }
    for (const [node, { due, statements }] of this.stranded) {
      if (time < due) continue
      const cause = node.spec.endpoint.connectionError('CONNECTION_CLOSED')
      if (statements === null) node.pools.evict(cause)
      for (const user of node.pools.retiredUsers)
        if (user.unanswered !== null && user.unanswered === statements?.get(user)) user.onEvicted(cause)
      this.watchStranded(node)
    }
  }

  forget(node: Node): void {
    this.unreachable.delete(node)
    this.stranded.delete(node)
    this.replaced.delete(node)
  }

  private watchStranded(node: Node): void {
    const statements = new Map(node.pools.retiredUsers.map((user) => [user, user.unanswered]))
    if (statements.size === 0) this.stranded.delete(node)
    else this.stranded.set(node, { due: this.cluster.clock.runningTime() + this.abandonAfter, statements })
  }

  private evict(node: Node): void {
    node.pools.distrust()
    node.pools.evict(node.failure ?? node.spec.endpoint.connectionError('CONNECTION_CLOSED'))
  }
}
