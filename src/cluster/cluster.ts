import type { Finding } from '../monitor/probe.js'
import type { Policy } from '../options/schema.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import { now } from '../time.js'
import type { Report } from '../topology/description.js'
import { roleOf, servesReads, standingOf } from '../topology/server-type.js'
import { decideTopology, initialTopology, type Topology } from '../topology/topology.js'
import { WalHistory } from '../wal/history.js'
import { afterFailure, afterSuccess, CLOSED } from './breaker.js'
import type { Node } from './node.js'
import type { Roster } from './node-list.js'

/** The present picture of the cluster. The lists are replaced, never changed, so a reader can hold on to one. */
export class Cluster {
  topology: Topology<Node> = initialTopology()
  writers: readonly Node[] = []
  /** The replicas that may get reads, some of them with an open breaker. */
  readers: readonly Node[] = []
  /** False from waking until enough nodes have answered to act on. */
  isSettled = false
  readonly history = new WalHistory()
  /** A logical clock. It orders the ends of writes and the starts of samples, which wall time cannot. */
  tick = 0

  private sampledAt = Number.NEGATIVE_INFINITY
  /** A writable node's position from its latest probe, kept until it is known whether that node is the primary. */
  private readonly probed = new WeakMap<Node, { stint: number; tick: number; position: number; flushed: number }>()
  private readonly listeners = new Set<() => void>()

  constructor(
    private readonly roster: Roster,
    private readonly policy: Policy,
    private readonly telemetry: Telemetry,
    /** False for a plain client, whose one node is its primary whatever it says. */
    readonly isMonitored: boolean,
  ) {
    if (isMonitored) return
    this.writers = roster.nodes
    this.isSettled = true
    for (const node of roster.nodes) node.standing = 'primary'
  }

  get nodes(): readonly Node[] {
    return this.roster.nodes
  }

  /** The primary, if its positions can be sampled now. */
  get source(): Node | null {
    const { seat } = this.topology
    return seat && this.writers.length > 0 && hasTrustedPositions(seat.member) ? seat.member : null
  }

  /** Returns a function that stops the calls. */
  onChange(listener: () => void): () => void {
    this.listeners.add(listener)
    return () => this.listeners.delete(listener)
  }

  /** Works the picture out again from what the nodes last said. */
  update(isSettled: boolean = this.isSettled): void {
    const previous = this.topology
    if (this.isMonitored) {
      this.topology = decideTopology(previous, this.nodes, this.policy.failover, now())
      this.isSettled = isSettled && (this.isSettled || this.topology.awaited.length === 0)
      if (!sharesHistory(previous, this.topology)) this.startHistory(previous)
      const roles = this.nodes.map(({ role }) => role)
      this.recordProbedPosition()
      for (const node of this.nodes) this.place(node)
      this.writers = keep(this.writers, this.isSettled ? this.topology.writers : [])
      this.readers = keep(
        this.readers,
        this.nodes.filter((node) => this.isSettled && isReadable(node)),
      )
      for (const [index, node] of this.nodes.entries()) {
        const from = roles[index] ?? 'unknown'
        if (from !== node.role) this.telemetry.change('role', { node: node.name, from, to: node.role })
      }
      this.announce(previous)
    }
    for (const listener of [...this.listeners]) listener()
  }

  /** Takes the positions in a probe's answer. */
  absorb(node: Node, finding: Finding, tick: number, askedAt: number): void {
    const { position, flushed } = finding
    node.geometry = finding.geometry
    if (finding.report.standby) {
      node.replay.commitAge = finding.commitAge
      if (finding.report.hasPositions && position !== null) this.recordReplay(node, position, askedAt)
      else node.replay.lag = finding.lag
      if (this.judgeLag(node)) this.update()
    } else if (position !== null && flushed !== null && hasTrustedPositions(node)) {
      this.probed.set(node, { stint: node.stint, tick, position, flushed })
    }
  }

  recordSample(node: Node, tick: number, inserted: number, flushed: number): void {
    this.addSample(node, tick, inserted, flushed)
    let hasChanged = false
    for (const node of this.nodes) hasChanged = this.measure(node) || hasChanged
    if (hasChanged) this.update()
  }

  recordReplay(node: Node, position: number, askedAt: number): void {
    node.replay.position = position
    node.replay.observedAt = askedAt
    if (this.measure(node)) this.update()
  }

  /** Feeds a replica's circuit breaker. */
  recordRead(node: Node, succeeded: boolean): void {
    const before = node.breaker
    if (succeeded && before === CLOSED) return
    node.breaker = succeeded ? afterSuccess(before, now()) : afterFailure(before, now())
    if (node.breaker.state !== before.state)
      this.telemetry.change('breaker', { node: node.name, open: node.breaker.state === 'open' })
  }

  private addSample(node: Node, tick: number, inserted: number, flushed: number): void {
    this.probed.delete(node)
    this.sampledAt = now()
    if (node.geometry) this.history.record(tick, inserted, flushed, node.geometry, this.sampledAt)
  }

  private recordProbedPosition(): void {
    const { seat } = this.topology
    const probed = seat && this.probed.get(seat.member)
    if (probed && probed.stint === seat.stint) this.addSample(seat.member, probed.tick, probed.position, probed.flushed)
  }

  private measure(node: Node): boolean {
    if (node.standing !== 'standby' || !node.report?.hasPositions) return false
    if (this.topology.seat === null) return this.measureWithoutPrimary(node)
    node.replay.measure(this.history, this.source ? Number.POSITIVE_INFINITY : this.sampledAt)
    // One connection's lag is a fair guess for a balanced address, but it proves nothing about the others.
    if (!node.isComparable) node.replay.provenTick = 0
    return this.judgeLag(node)
  }

  private measureWithoutPrimary(node: Node): boolean {
    if (!this.isSettled || this.topology.writers.length > 0) return false
    const peers = this.nodes.filter(({ report }) => report?.standby && isSameHistory(report, node.report))
    node.replay.measureAgainst(peers.map(({ replay }) => replay))
    return this.judgeLag(node)
  }

  private judgeLag(node: Node): boolean {
    const { replay } = node
    if (!replay.judge(this.policy.max_lag * 1000, now())) return false
    this.telemetry.change('lag', { node: node.name, lag: node.lag, lagging: replay.isLagging })
    return true
  }

  private place(node: Node): void {
    const { seat } = this.topology
    node.standing = standingOf(node, this.topology)
    node.role = roleOf(node, node.standing)
    const hasYardstick = seat
      ? hasTrustedPositions(seat.member)
      : this.nodes.filter(({ declared }) => declared === 'primary').length < 2
    node.isComparable = node.standing === 'standby' && hasTrustedPositions(node) && hasYardstick
    // A full server's positions are missing for now, which is no reason to trust time instead.
    node.isTimed = !node.isComparable && !node.report?.assumed && !seat?.member.report?.assumed
    if (node.standing !== 'standby') node.replay.lag = null
    if (node.standing !== 'standby' && node.standing !== 'unconfirmed') node.replay.isLagging = false
    this.measure(node)
  }

  // Positions do not compare across timelines.
  private startHistory({ seat: before }: Topology<Node>): void {
    this.history.clear()
    // Unless it was just promoted, this primary has been writing while nobody watched.
    this.history.hasGap ||= before === null || isSameHistory(before.report, this.topology.seat?.report)
    for (const { replay } of this.nodes) if (replay.position !== null) replay.lag = null
  }

  private announce(previous: Topology<Node>): void {
    const { seat, contenders } = this.topology
    const from = previous.seat?.member ?? this.nodes.find(({ declared }) => declared === 'primary')
    if (seat && from && seat.member !== from && seat !== previous.seat) {
      this.telemetry.change('failover', { from: from.name, to: seat.member.name, timeline: seat.report.timeline })
    }
    if (contenders.length > 0 && previous.contenders.length === 0) {
      this.telemetry.change('split-brain', { nodes: contenders.map(({ name }) => name) })
    }
  }
}

export function hasTrustedPositions(node: Node): boolean {
  return node.report?.hasPositions === true && !node.spec.balanced
}

function isReadable(node: Node): boolean {
  return node.health === 'up' && servesReads(node.standing) && !node.replay.isLagging
}

function sharesHistory({ seat: before }: Topology<Node>, { seat: after }: Topology<Node>): boolean {
  return before?.member === after?.member && isSameHistory(before?.report, after?.report)
}

function isSameHistory(left: Report | null | undefined, right: Report | null | undefined): boolean {
  return left?.lineage === right?.lineage && left?.timeline === right?.timeline
}

/** The old array where nothing has changed, since balancers key their state on it. */
function keep(old: readonly Node[], fresh: readonly Node[]): readonly Node[] {
  return old.length === fresh.length && old.every((node, index) => node === fresh[index]) ? old : fresh
}
