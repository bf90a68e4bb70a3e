import type { Policy } from '../options/schema.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import { now } from '../time.js'
import type { ProbeResult, ServerDescription } from '../topology/description.js'
import { roleOf, serverTypeOf, servesReads } from '../topology/server-type.js'
import { decideTopology, initialTopology, type Topology } from '../topology/topology.js'
import { WalHistory } from '../wal/history.js'
import { afterFailure, afterSuccess, CLOSED } from './breaker.js'
import type { Node } from './node.js'
import type { NodeList } from './node-list.js'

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
  /** A writable node's lsn from its latest probe, kept until it is known whether that node is the primary. */
  private readonly probed = new WeakMap<Node, { generation: number; tick: number; lsn: number; flushed: number }>()
  private readonly listeners = new Set<() => void>()

  constructor(
    private readonly nodeList: NodeList,
    private readonly policy: Policy,
    private readonly telemetry: Telemetry,
    /** False for a plain client, whose one node is its primary whatever it says. */
    readonly isMonitored: boolean,
  ) {
    if (isMonitored) return
    this.writers = nodeList.nodes
    this.isSettled = true
    for (const node of nodeList.nodes) node.serverType = 'primary'
  }

  get nodes(): readonly Node[] {
    return this.nodeList.nodes
  }

  /** The primary, if its positions can be sampled now. */
  get source(): Node | null {
    const { knownPrimary } = this.topology
    return knownPrimary && this.writers.length > 0 && hasTrustedLsns(knownPrimary.node) ? knownPrimary.node : null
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
  absorb(node: Node, result: ProbeResult, tick: number, askedAt: number): void {
    const { lsn, flushed } = result
    node.geometry = result.geometry
    if (result.description.standby) {
      node.replay.commitAge = result.commitAge
      if (result.description.hasLsns && lsn !== null) this.recordReplay(node, lsn, askedAt)
      else node.replay.lag = result.lag
      if (this.judgeLag(node)) this.update()
    } else if (lsn !== null && flushed !== null && hasTrustedLsns(node)) {
      this.probed.set(node, { generation: node.generation, tick, lsn, flushed })
    }
  }

  recordSample(node: Node, tick: number, inserted: number, flushed: number): void {
    this.addSample(node, tick, inserted, flushed)
    let hasChanged = false
    for (const node of this.nodes) hasChanged = this.measure(node) || hasChanged
    if (hasChanged) this.update()
  }

  recordReplay(node: Node, lsn: number, askedAt: number): void {
    node.replay.lsn = lsn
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
    const { knownPrimary } = this.topology
    const probed = knownPrimary && this.probed.get(knownPrimary.node)
    if (probed && probed.generation === knownPrimary.generation)
      this.addSample(knownPrimary.node, probed.tick, probed.lsn, probed.flushed)
  }

  private measure(node: Node): boolean {
    if (node.serverType !== 'standby' || !node.description?.hasLsns) return false
    if (this.topology.knownPrimary === null) return this.measureWithoutPrimary(node)
    node.replay.measure(this.history, this.source ? Number.POSITIVE_INFINITY : this.sampledAt)
    // One connection's lag is a fair guess for a balanced address, but it proves nothing about the others.
    if (!node.isComparable) node.replay.provenTick = 0
    return this.judgeLag(node)
  }

  private measureWithoutPrimary(node: Node): boolean {
    if (!this.isSettled || this.topology.writers.length > 0) return false
    const peers = this.nodes.filter(
      ({ description }) => description?.standby && isSameHistory(description, node.description),
    )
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
    const { knownPrimary } = this.topology
    node.serverType = serverTypeOf(node, this.topology)
    node.role = roleOf(node, node.serverType)
    const hasYardstick = knownPrimary
      ? hasTrustedLsns(knownPrimary.node)
      : this.nodes.filter(({ declared }) => declared === 'primary').length < 2
    node.isComparable = node.serverType === 'standby' && hasTrustedLsns(node) && hasYardstick
    // A full server's positions are missing for now, which is no reason to trust time instead.
    node.isTimed = !node.isComparable && !node.description?.assumed && !knownPrimary?.node.description?.assumed
    if (node.serverType !== 'standby') node.replay.lag = null
    if (node.serverType !== 'standby' && node.serverType !== 'unconfirmed') node.replay.isLagging = false
    this.measure(node)
  }

  // Positions do not compare across timelines.
  private startHistory({ knownPrimary: before }: Topology<Node>): void {
    this.history.clear()
    // Unless it was just promoted, this primary has been writing while nobody watched.
    this.history.hasGap ||=
      before === null || isSameHistory(before.description, this.topology.knownPrimary?.description)
    for (const { replay } of this.nodes) if (replay.lsn !== null) replay.lag = null
  }

  private announce(previous: Topology<Node>): void {
    const { knownPrimary, splitBrain } = this.topology
    const from = previous.knownPrimary?.node ?? this.nodes.find(({ declared }) => declared === 'primary')
    if (knownPrimary && from && knownPrimary.node !== from && knownPrimary !== previous.knownPrimary) {
      this.telemetry.change('failover', {
        from: from.name,
        to: knownPrimary.node.name,
        timeline: knownPrimary.description.timeline,
      })
    }
    if (splitBrain.length > 0 && previous.splitBrain.length === 0) {
      this.telemetry.change('split-brain', { nodes: splitBrain.map(({ name }) => name) })
    }
  }
}

export function hasTrustedLsns(node: Node): boolean {
  return node.description?.hasLsns === true && !node.spec.balanced
}

function isReadable(node: Node): boolean {
  return node.health === 'up' && servesReads(node.serverType) && !node.replay.isLagging
}

function sharesHistory({ knownPrimary: before }: Topology<Node>, { knownPrimary: after }: Topology<Node>): boolean {
  return before?.node === after?.node && isSameHistory(before?.description, after?.description)
}

function isSameHistory(
  left: ServerDescription | null | undefined,
  right: ServerDescription | null | undefined,
): boolean {
  return left?.systemId === right?.systemId && left?.timeline === right?.timeline
}

/** The old array where nothing has changed, since balancers key their state on it. */
function keep(old: readonly Node[], fresh: readonly Node[]): readonly Node[] {
  return old.length === fresh.length && old.every((node, index) => node === fresh[index]) ? old : fresh
}
