import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { TextRow } from '../driver/port.js'
import type { Policy } from '../options/schema.js'
import type { Readiness } from '../selection/select-replica.js'
import { now } from '../time.js'
import { differ } from '../topology/description.js'
import type { LsnPoller } from './lsn-poller.js'
import type { OperationTime, ReceivedToken, Session } from './session.js'

/** What one read must see. */
export interface ReadRequirement {
  readonly operationTime: OperationTime
  readonly session: Session | null
}

/** A statement that proves freshness on the read's own connection. */
export interface FreshnessCheck {
  readonly statement: string
  accepts(rows: TextRow[]): boolean
}

/** That a replica was behind is believed for this long, and asked again after a fifth of it. */
const MEMORY = 100

/** Holds a read's need against what is known of a replica. */
export class Freshness {
  private readonly maxWait: number
  private readonly maxLag: number

  constructor(
    private readonly cluster: Cluster,
    private readonly poller: LsnPoller,
    policy: Policy,
  ) {
    this.maxWait = policy.max_wait * 1000
    this.maxLag = policy.max_lag * 1000
  }

  isFresh(node: Node, requirement: ReadRequirement): boolean {
    if (node.serverType === 'mirror') return true
    const hasWrites =
      node.replay.provenTick >= tickFor(node, requirement) ||
      (node.isTimed && now() - requirement.operationTime.at > this.maxLag)
    return (
      hasWrites &&
      (requirement.session === null || requirement.session.tokens.every((received) => this.honours(node, received)))
    )
  }

  /** `isPatient` is for a read that has nowhere else to go, and so waits even for a replica known to be behind. */
  readiness(node: Node, requirement: ReadRequirement, isPatient: boolean): Readiness {
    if (this.isFresh(node, requirement)) return 'fresh'
    const { history, source } = this.cluster
    if (
      !node.isComparable ||
      (source === null &&
        !history.covering(tickFor(node, requirement)) &&
        tickFor(node, requirement) > node.replay.provenTick)
    )
      return 'behind'
    if (
      requirement.session?.tokens.some(
        (received) => !this.honours(node, received) && !this.isAttainable(node, received),
      )
    )
      return 'behind'
    if (isPatient) return 'catching-up'

    const time = now()
    const { overdue, lag, observedAt } = node.replay
    const isKnownBehind = Math.max(overdue, lag ?? 0) > this.maxWait && time - observedAt < MEMORY
    return isKnownBehind || time - this.poller.waitingSince(node) > this.maxWait ? 'behind' : 'catching-up'
  }

  /** Null where what is known of the node is proof enough. */
  checkFor(_node: Node, _requirement: ReadRequirement): FreshnessCheck | null {
    return null
  }

  /** Asks for the next position that could prove the replica fresh. */
  pursue(node: Node, requirement: ReadRequirement): void {
    // Its answer wakes every waiting read, and those that are left share the next sample.
    if (this.poller.isPolling(node)) return
    const { latest } = this.cluster.history
    const tick = tickFor(node, requirement)
    const sampled = latest?.tick ?? -1
    const isTokenAhead = requirement.session?.tokens.some(
      ({ token, tick }) => sampled < tick && token.position > (latest?.inserted ?? 0),
    )
    if (tick > node.replay.provenTick) this.poller.expect(tick)
    if (this.cluster.source && ((tick > sampled && tick > node.replay.provenTick) || isTokenAhead || !latest))
      void this.poller.sample()
    else this.poller.poll(node)
  }

  /** Keeps learning about a replica that a read passed over, so that later reads can use it. */
  revisit(node: Node, requirement: ReadRequirement): void {
    if (!node.isComparable || this.isFresh(node, requirement)) return
    this.poller.expect(tickFor(node, requirement))
    const { observedAt, overdue, provenTick } = node.replay
    const hasNewSample = overdue === 0 && (this.cluster.history.latest?.tick ?? 0) > provenTick
    if (hasNewSample || now() - observedAt > MEMORY / 5) this.poller.poll(node)
  }

  private honours(node: Node, { token }: ReceivedToken): boolean {
    const timeline = this.timelineFor(node, token.lineage)
    if (token.position > 0 && (timeline === 'foreign' || token.timeline > (timeline ?? token.timeline))) return false
    if (token.position > 0 && !node.isComparable && !node.isTimed) return false
    if (token.position === 0 || !node.isComparable) return Date.now() - token.writtenAt > this.maxLag
    // Whatever survived a promotion lies before every position of the new primary.
    const wanted = token.timeline === timeline ? token.position : this.cluster.history.oldest?.inserted
    return wanted !== undefined && (node.replay.lsn ?? 0) >= wanted
  }

  private isAttainable(node: Node, { token, tick }: ReceivedToken): boolean {
    const { latest } = this.cluster.history
    const timeline = this.timelineFor(node, token.lineage)
    if (token.position === 0 || typeof timeline !== 'number' || token.timeline > timeline) return false
    if (token.timeline < timeline) return latest !== undefined || this.cluster.source !== null
    return latest === undefined || latest.tick < tick || token.position <= latest.inserted
  }

  private timelineFor(node: Node, lineage: string): number | null | 'foreign' {
    const description =
      this.cluster.topology.knownPrimary?.description ?? (node.serverType === 'standby' ? node.description : null)
    return differ(description?.systemId, lineage) ? 'foreign' : (description?.timeline ?? null)
  }
}

function tickFor(node: Node, { operationTime, session }: ReadRequirement): number {
  return session === null ? operationTime.tick : Math.max(operationTime.tick, session.state.tickFor(node))
}
