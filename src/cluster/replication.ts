import type { Policy } from '../base/options/schema.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import { type Clock, NEVER, queueMicrotask } from '../base/time.js'
import type { Server } from './address.js'
import { Followers } from './followers.js'
import { FORKED, type Node } from './node.js'
import { differ, isSameHistory } from './topology/description.js'
import { standbyTypeOf } from './topology/server-type.js'
import type { Topology } from './topology/topology.js'
import { WalHistory } from './wal/history.js'
import type { Unit } from './wal/questions.js'
import type { Replay } from './wal/replay.js'

/** The part of the cluster that progress is measured against. */
export interface Members {
  readonly nodes: readonly Node[]
  readonly topology: Topology<Node>
  readonly writers: readonly Node[]
  readonly isSettled: boolean
}

/** How far a standby had got when it was asked. */
export interface ReplayReport {
  readonly lsn: number
  readonly commitAge: number | null
  /** What the marker's test gave, if it was asked and the standby had got so far. */
  readonly marker: boolean | null
  readonly askedAt: number
}

/** Bounds on how late an answer may be before the time since the last answer counts as a gap in sampling. */
const LEAST_SLACK = 250
const SLACK = 1000

/** The primary's history, and each standby's lag and proofs against it. Times are in milliseconds. */
export class Replication {
  readonly history = new WalHistory()
  unit: Unit = 'lsn'
  readonly followers: Followers
  private readonly maxLag: number
  private readonly interval: number
  /** A longer time between two answers of one server is a gap. */
  private readonly longestPause: number

  constructor(
    private readonly members: Members,
    policy: Policy,
    private readonly telemetry: Telemetry,
    private readonly clock: Clock,
  ) {
    this.followers = new Followers(members, this, clock)
    this.maxLag = policy.max_lag * 1000
    this.interval = policy.health.interval * 1000
    this.longestPause = this.interval + Math.min(Math.max(this.maxLag, LEAST_SLACK), SLACK)
  }

  /** The primary, if it can be sampled now. */
  get source(): Node | null {
    const primary = this.members.topology.knownPrimary?.node
    return primary && this.members.writers.length > 0 && this.isMeasurable(primary) ? primary : null
  }

  isMeasurable({ description, address }: Node): boolean {
    return (this.unit === 'lsn' ? description?.hasLsns : description?.hasXids) === true && !address.hasSeveralWriters
  }

  /** Starts afresh where the history or the unit has changed, since nothing compares across either. */
  follow({ knownPrimary: before }: Topology<Node>): void {
    const { nodes, topology } = this.members
    const after = topology.knownPrimary
    const unit = unitFor(nodes, after?.node, this.unit)
    const isSame = isSameHistory(before?.description, after?.description)
    if (isSame && before?.node === after?.node && unit === this.unit) return
    this.history.clear()
    // A primary that was not just promoted has been writing while we took no samples.
    this.history.hasGap ||= before === null || isSame
    for (const { replay, address } of nodes) {
      for (const each of [replay, ...[...address.servers.values()].map((server) => server.replay)]) {
        if (unit !== this.unit) each.forget()
        else if (each.lsn !== null) each.lag = null
      }
    }
    this.unit = unit
  }

  recordSample(primary: Node, tick: number, inserted: number, flushed: number, askedAt: number): void {
    const { history } = this
    history.hasGap ||= history.latest !== undefined && askedAt - history.sampledAt > this.longestPause
    history.record(tick, inserted, flushed, this.unit === 'lsn' ? primary.geometry : null, this.clock.now(), askedAt)
  }

  recordReplay(node: Node, server: Server, { lsn, commitAge, marker, askedAt }: ReplayReport): void {
    const replay = node.replayOf(server)
    if (replay.hasGoneBack(lsn, askedAt)) {
      replay.forget()
      if (replay === node.replay) {
        node.voidProofs()
        // Deferred, because the reads would otherwise select a node in the middle of an update.
        queueMicrotask(() => node.pools.recheck())
      }
    }
    if (askedAt - replay.observedAt > this.longestPause) replay.awaitsSampleAfter = askedAt - this.longestPause
    replay.observe(lsn, commitAge, askedAt, this.clock.now())
    if (marker !== null) replay.lineage.noteMarker(marker, this.members.topology.generation)
    this.voidIfForked(node, replay)
  }

  /** Returns whether the node may have to be taken out, or let back in. */
  measure(node: Node): boolean {
    const { replay, address, serverType } = node
    if (serverType !== 'standby' && serverType !== 'logical') return false
    const wasForked = replay.lineage.forkedIn
    if (serverType === 'logical') this.measureSubscriber(node)
    else if (address.isShared) this.measureShared(node)
    else if (this.isMeasurable(node)) this.measureServer(node, replay)
    else if (replay.lsn === null) replay.lag = null
    if (node.reportedLag !== null)
      replay.lag = Math.max(this.isMeasurable(node) ? (replay.lag ?? 0) : 0, node.reportedLag)
    if (node.freshnessProof !== 'position' && (node.freshnessProof === 'elapsed-time' || address.isShared))
      replay.provenTick = 0
    if (!replay.judge(this.maxLag, this.clock.now())) return replay.lineage.forkedIn !== wasForked
    this.telemetry.change('lag', { node: node.name, lag: node.lag, lagging: replay.isLagging })
    return true
  }

  /** Whether a server behind a shared address is a standby of the primary, and within `max_lag`. */
  serves({ identity, replay }: Server): boolean {
    if (!identity?.standby || replay.isLagging) return false
    return standbyTypeOf(identity, replay.lineage, this.members.topology) === 'standby'
  }

  /** Whether the node is a subscriber whose position can be compared with the primary's samples. */
  measuresSubscriber({ serverType, address }: Node): boolean {
    const primary = this.members.topology.knownPrimary?.node
    if (serverType !== 'logical' || address.isShared || primary === undefined) return false
    return this.unit === 'lsn' && this.isMeasurable(primary)
  }

  private measureSubscriber(node: Node): void {
    const { history, source } = this
    const { replay, subscription } = node
    if (subscription?.state !== 'applying' || !this.measuresSubscriber(node)) {
      replay.lag = null
      return
    }
    const { received, applied, keepaliveAge, askedAt } = subscription
    replay.observe(received, keepaliveAge, askedAt, this.clock.now())
    replay.measure(history, source ? Number.POSITIVE_INFINITY : history.sampledAt, false)
    replay.provenTick = Math.max(replay.provenTick, history.lastPassed(applied)?.tick ?? 0)
  }

  private measureServer(node: Node, replay: Replay): void {
    const { history, source } = this
    const { knownPrimary, generation } = this.members.topology
    if (replay.lsn === null) return
    if (knownPrimary === null) this.measureWithoutPrimary(node, replay)
    else {
      replay.lineage.compare(replay.lsn, replay.reachedAt, history, generation)
      this.voidIfForked(node, replay)
      replay.measure(
        history,
        source ? Number.POSITIVE_INFINITY : history.sampledAt,
        this.followers.follows(replay.lineage),
      )
    }
    const mayBeFork = replay.lineage.mayBeFork(generation)
    replay.needsSample = source !== null && (mayBeFork || history.sampledAt < replay.awaitsSampleAfter)
    const gapFrom = source && replay.commitAge === null ? history.firstUnreached(replay.lsn)?.gapFrom : null
    replay.isLagUnknown = typeof gapFrom === 'number' && replay.observedAt - gapFrom > this.maxLag
    const margin = Math.max(this.maxLag - (replay.lag ?? 0), this.longestPause - this.interval)
    replay.usableUntil = replay.needsSample || replay.isLagUnknown ? NEVER : replay.observedAt + this.interval + margin
  }

  private voidIfForked(node: Node, replay: Replay): void {
    if (replay.lineage.forkedIn !== this.members.topology.generation) return
    replay.provenTick = 0
    if (node.address.isShared)
      this.telemetry.warnOnce(`fork:${node.name}`, `a server behind ${node.name} gets no reads: ${FORKED}.`)
  }

  private measureWithoutPrimary(node: Node, replay: Replay): void {
    const { nodes, isSettled, topology } = this.members
    if (!isSettled || topology.writers.length > 0) return
    const peers = nodes.filter(
      ({ description }) => description?.standby && isSameHistory(description, node.description),
    )
    replay.measureAgainst(peers.map((peer) => peer.replay))
  }

  /** The node's figures summarize the servers behind its address: the lag of the best, and the proofs of all that serve. */
  private measureShared(node: Node): void {
    const time = this.clock.now()
    const servers = node.address.recent(time)
    for (const { replay } of servers) {
      this.measureServer(node, replay)
      replay.judge(this.maxLag, time)
    }
    const replays = servers.filter((server) => this.serves(server)).map(({ replay }) => replay)
    const lags = servers.flatMap(({ identity, replay }) => (identity?.standby === false ? 0 : (replay.lag ?? [])))
    node.replay.lag = lags.length > 0 ? Math.min(...lags) : null
    node.replay.lsn = replays.length > 0 ? Math.min(...replays.map(({ lsn }) => lsn ?? 0)) : null
    node.replay.provenTick = replays.length > 0 ? Math.min(...replays.map(({ provenTick }) => provenTick)) : 0
  }
}

/** LSNs, unless a server of the cluster has only transaction ids to give. */
function unitFor(nodes: readonly Node[], primary: Node | undefined, current: Unit): Unit {
  if (primary?.description?.assumed) return current
  const lacksLsns = (node: Node): boolean => {
    const { description, refused } = node
    if (!description?.hasXids || differ(description.systemId, primary?.description?.systemId)) return false
    return refused.has('replayedLsn') || (!description.hasLsns && (description.standby || node === primary))
  }
  return nodes.some(lacksLsns) && primary?.description?.hasXids !== false ? 'xid' : 'lsn'
}
