import type { TextRow } from '../base/driver/port.js'
import type { Policy } from '../base/options/schema.js'
import { now, pause, queueMicrotask, wallTime } from '../base/time.js'
import type { Server } from '../cluster/address.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import { type ReplayAnswer, ReplayQuery } from '../cluster/replay-query.js'
import type { LsnPoller } from '../cluster/wal/lsn-poller.js'
import type { Replay } from '../cluster/wal/replay.js'
import { type Demand, demandOn, dueAt, isInReach, isStalled, meets, OBSERVATION_LIFE } from './demand.js'
import type { EarlierCommits } from './earlier-commits.js'
import { PoolerTrust } from './pooler-trust.js'
import { type ReadRequirement, requiredTick } from './requirement.js'
import { CLIENT_START, type OperationTime } from './session.js'

/**
 * Whether a replica has what a read must see, can show that on the read's own connection, may have it within the wait,
 * or will not. An `unmeasured` replica has the writes, but its lag is unknown until the primary has been sampled.
 */
export type Readiness = 'fresh' | 'checkable' | 'catching-up' | 'unmeasured' | 'behind'

export type { ReadRequirement }

/** A statement that proves freshness on the read's own connection. */
export interface FreshnessCheck {
  readonly statement: string
  /** Call once: the statement's row is also recorded as the replica's position. */
  accepts(rows: TextRow[]): boolean
}

/** A server that has turned a read away is not tried again sooner. */
const DECLINE_PAUSE = 1
/** How many reads in a row are sent to look for a server that the pool has not reached lately. */
const MAX_DECLINES = 3
/** The pool of a shared address is replaced at most this often. */
const REDIAL_PAUSE = 1000
const REPLAY_CHECK_INTERVAL = 5
/** The share of a sample that a read on the primary earns where no sample could have spared it. */
const UNAVOIDABLE_READ_WORTH = 0.1

/** Compares what a read must see with what is known of a replica, and asks the servers where that is not enough. */
export class Freshness {
  private readonly maxWait: number
  private readonly maxLag: number
  private readonly trust: PoolerTrust

  constructor(
    private readonly cluster: Cluster,
    private readonly poller: LsnPoller,
    private readonly earlier: EarlierCommits,
    policy: Policy,
  ) {
    this.maxWait = policy.max_wait * 1000
    this.maxLag = policy.max_lag * 1000
    this.trust = new PoolerTrust(poller)
  }

  /** Whether the read can go to the node as it is, with no check. */
  isFresh(node: Node, requirement: ReadRequirement, time: number = now()): boolean {
    const { address, replay } = node
    const { operationTime, session } = requirement
    if (node.freshnessProof === 'position' && (address.isShared || time >= replay.usableUntil)) return false
    const hasWrites = operationTime.tick > CLIENT_START.tick || session !== null
    const mayHaveCrashed = hasWrites && address.isPooled && time >= address.trustedUntil
    if (node.serverType === 'mirror') return !mayHaveCrashed
    if (mayHaveCrashed && node.freshnessProof !== 'elapsed-time') return false
    const isOld = node.freshnessProof === 'elapsed-time' && time - operationTime.at > this.maxLag
    if (session === null || session.tokens.length === 0) {
      const tick = requiredTick(node, requirement)
      if (isOld || replay.provenTick >= tick) return true
      if (tick > CLIENT_START.tick) return false
    }
    const demand = this.demandOn(node, requirement)
    if (node.freshnessProof !== 'elapsed-time') return meets(replay, demand)
    return demand.isAttainable && (isOld || demand.tick === 0) && wallTime() - demand.writtenAt > this.maxLag
  }

  /** `isPatient` is for a read that has nowhere else to go, and so waits even for a replica known to be behind. */
  readiness(node: Node, requirement: ReadRequirement, isPatient: boolean, time: number = now()): Readiness {
    if (this.isFresh(node, requirement, time)) return 'fresh'
    if (node.serverType === 'mirror') return this.cluster.writers.length > 0 ? 'checkable' : 'behind'
    if (node.freshnessProof !== 'position') return 'behind'
    const { history, source, replication } = this.cluster
    const demand = this.demandOn(node, requirement)
    const { replay, address } = node
    const servers = address.isShared
      ? address.recent(time).filter(({ checkedAt }) => time - checkedAt < OBSERVATION_LIFE)
      : []
    const isMet = address.isShared ? servers.some((server) => this.passes(server, demand)) : meets(replay, demand)
    if (isMet && (address.isShared || !replay.needsSample)) return 'checkable'
    if (isMet && isPatient) return 'unmeasured'

    const isSampled = demand.tick === 0 || history.covering(demand.tick) !== undefined
    if (!isMet && (!demand.isAttainable || (source === null && !isSampled))) return 'behind'
    const isStuck = time - this.poller.waitingSince(node) > this.maxWait
    const wait = isStuck && !isPatient ? 'behind' : 'catching-up'
    const isWorthWaiting = (replay: Replay): boolean =>
      isPatient || isInReach(replay, demand, history, time, this.maxWait)
    if (!address.isShared) return isMet || isWorthWaiting(replay) ? wait : 'behind'

    const hasUntried = address.declines < MAX_DECLINES && address.recent(time).length > servers.length
    if (servers.length === 0 || hasUntried) return isSampled ? 'checkable' : wait
    const hopeful = servers.filter(
      (server) => isPatient || (replication.serves(server) && isWorthWaiting(server.replay)),
    )
    const isDue = ({ replay, declinedAt }: Server): boolean =>
      !replay.needsSample && time >= Math.max(dueAt(replay, demand, history, time), declinedAt + DECLINE_PAUSE)
    if (hopeful.length === 0) return 'behind'
    return isSampled && hopeful.some(isDue) ? 'checkable' : wait
  }

  /**
   * Null where what is known of the node is proof enough, and where no statement could give more. `isStreamed` is for
   * a read whose answer cannot be held back while a pooler's server is in doubt.
   */
  checkFor(node: Node, requirement: ReadRequirement, isStreamed = false): FreshnessCheck | null {
    if (node.freshnessProof !== 'position' && node.serverType !== 'mirror') return null
    if (!(isStreamed && node.address.isPooled) && this.isFresh(node, requirement)) return null
    const query = new ReplayQuery(this.cluster, node)
    return {
      statement: query.text,
      accepts: ([row]) => this.judge(node, requirement, query.record(row), query.askedAt),
    }
  }

  /** Asks for the next LSN that could prove the replica fresh. */
  pursue(node: Node, requirement: ReadRequirement): void {
    // The poll's answer wakes every waiting read, and those that are left share the next sample.
    if (this.poller.isPolling(node)) return
    const { history, source, replication } = this.cluster
    const { tick, needsSample } = this.demandOn(node, requirement)
    const isUnproven = tick > node.replay.provenTick
    if (isUnproven) this.poller.track(tick)
    const replays = node.address.isShared ? node.address.recent(now()).map(({ replay }) => replay) : [node.replay]
    const isUnsampled = !history.latest || (isUnproven && !history.covering(tick))
    const needsPrimaryLsn = ({ needsSample, lineage }: Replay): boolean =>
      needsSample || (lineage.ahead !== null && !replication.followers.follows(lineage) && lineage.forkedIn === 0)
    if (source && (isUnsampled || needsSample || replays.some(needsPrimaryLsn))) void this.poller.sample()
    else this.poller.poll(node)
  }

  /** Keeps learning about a replica that a read passed over, so that later reads can use it. */
  revisit(node: Node, requirement: ReadRequirement): void {
    const { replay } = node
    const demand = this.demandOn(node, requirement)
    if (node.freshnessProof !== 'position' || meets(replay, demand)) return
    const time = now()
    // A write older than the replica's delay has probably been replayed, and only a sample was missing.
    const wasAvoidable =
      time - requirement.operationTime.at > replay.recentDelay(time) &&
      replay.overdue <= replay.recentDelay(time) + this.maxWait
    this.poller.track(demand.tick, wasAvoidable ? 1 : UNAVOIDABLE_READ_WORTH)
    const isDue = time >= dueAt(replay, demand, this.cluster.history, time)
    if (isDue && demand.isAttainable && !node.address.isShared && time - replay.observedAt > OBSERVATION_LIFE / 2)
      this.poller.poll(node)
  }

  /** Resolves when every replica in use has a write, or after `patience`. A replica that is later than that is not waited for. */
  async waitForReplicas(operationTime: OperationTime, patience: number, signal: AbortSignal): Promise<void> {
    const { cluster } = this
    const deadline = now() + patience
    const isAwaited = ({ serverType, freshnessProof, replay }: Node): boolean =>
      serverType !== 'mirror' &&
      freshnessProof !== 'elapsed-time' &&
      replay.provenTick < operationTime.tick &&
      replay.overdue < patience
    while (now() < deadline && !signal.aborted && cluster.source !== null && cluster.readers.some(isAwaited)) {
      for (const node of cluster.readers.filter(isAwaited)) this.pursue(node, { operationTime, session: null })
      await pause(REPLAY_CHECK_INTERVAL)
    }
  }

  private demandOn(node: Node, requirement: ReadRequirement): Demand {
    return demandOn(node, requirement, this.cluster, this.earlier)
  }

  /** Whether the server that answered a check on the read's own connection may answer the read. */
  private judge(node: Node, requirement: ReadRequirement, answer: ReplayAnswer | null, askedAt: number): boolean {
    if (answer === null) return false
    const { address } = node
    const { server, isStandby, lsn } = answer
    const replay = node.replayOf(server)
    const demand = this.demandOn(node, requirement)
    const isUsable = address.isShared
      ? this.cluster.replication.serves(server)
      : node.freshnessProof === 'position' && !replay.isLagging
    // Another connection may have found the server further on since, which says nothing of this read's snapshot.
    const provenTick =
      lsn === null || replay.lsn === null || lsn >= replay.lsn
        ? replay.provenTick
        : Math.min(replay.provenTick, this.cluster.history.lastPassed(lsn)?.tick ?? 0)
    const isAccepted = isStandby
      ? lsn !== null &&
        isUsable &&
        !replay.needsSample &&
        meets({ lsn, provenTick, isLagUnknown: replay.isLagUnknown }, demand)
      : this.isPrimary(server)
    server.checkedAt = now()
    if (!isAccepted) server.declinedAt = server.checkedAt
    address.declines = isAccepted ? 0 : address.declines + 1
    if (!isAccepted && address.isShared) this.redial(node, server, demand)
    if (isAccepted && address.isPooled && !address.isShared) this.trust.renew(node, askedAt)
    return isAccepted
  }

  private isPrimary({ instance }: Server): boolean {
    return this.cluster.writers.some(({ description }) => description?.instance === instance)
  }

  /** Whether a server behind a shared address is worth a check. A server that has not yet identified itself is. */
  private passes(server: Server, demand: Demand): boolean {
    if (server.identity === null || this.isPrimary(server)) return true
    return this.cluster.replication.serves(server) && !server.replay.needsSample && meets(server.replay, demand)
  }

  /** A pool may keep handing out connections to a server that is behind. New ones may reach one that is not. */
  private redial(node: Node, behind: Server, demand: Demand): void {
    const { address } = node
    const time = behind.checkedAt
    if (address.declines < 2 * MAX_DECLINES || time - address.redialledAt < REDIAL_PAUSE) return
    const isOut = !this.cluster.replication.serves(behind) || isStalled(behind.replay, time, this.maxWait)
    const others = address.recent(time).filter(({ checkedAt }) => time - checkedAt > OBSERVATION_LIFE)
    if (!others.some((server) => isOut || this.passes(server, demand))) return
    address.redialledAt = time
    address.declines = 0
    queueMicrotask(() => node.pools.retire())
  }
}
