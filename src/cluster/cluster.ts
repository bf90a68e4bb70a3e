import { ignore } from '../base/errors.js'
import type { Policy } from '../base/options/schema.js'
import type { Role } from '../base/options/types.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import type { Clock } from '../base/time.js'
import type { Server } from './address.js'
import { TopologyAnnouncer } from './announce.js'
import { afterFailure, afterSuccess, CLOSED } from './breaker.js'
import { classify } from './classify.js'
import type { Node } from './node.js'
import type { NodeList } from './node-list.js'
import { type ReplayReport, Replication } from './replication.js'
import type { ProbeResult } from './topology/description.js'
import { roleOf, servesReads } from './topology/server-type.js'
import { decideTopology, initialTopology, LACKS_WRITES, type Topology } from './topology/topology.js'
import type { WalHistory } from './wal/history.js'
import { PROGRESS, parseProgress } from './wal/questions.js'

/** Which nodes take writes and reads now. The lists are replaced, never changed, so a caller can hold on to one. */
export class Cluster {
  topology: Topology<Node> = initialTopology()
  writers: readonly Node[] = []
  /** The replicas that may get reads, some of them with an open breaker. */
  readers: readonly Node[] = []
  /** False from waking until enough nodes have answered to act on. */
  isSettled = false
  /**
   * Under `verifiesReplicas`, the configured primary was a standby when it first answered. The program meant that server,
   * which then gets every statement, as it would from the bare driver.
   */
  isOnStandby = false
  readonly replication: Replication
  readonly history: WalHistory
  readonly announcer: TopologyAnnouncer
  /** A counter that orders the ends of writes and the starts of LSN samples, which wall time cannot do. */
  tick = 0
  /** Called where a node should be probed at once, on a new connection. */
  onSurprise: (node: Node) => void = ignore

  /** Each node's latest probe, kept until the node's type and the unit of progress are known. */
  private readonly probed = new WeakMap<Node, { generation: number; result: ProbeResult; tick: number; at: number }>()
  private readonly listeners = new Set<() => void>()

  constructor(
    private readonly nodeList: NodeList,
    private readonly policy: Policy,
    private readonly telemetry: Telemetry,
    /** False for a plain client, whose only node counts as the primary without being asked. */
    readonly isMonitored: boolean,
    /** Whether replicas are used only once the configured primary has answered and matched them. */
    readonly verifiesReplicas: boolean,
    readonly clock: Clock,
  ) {
    this.replication = new Replication(this, policy, telemetry, clock)
    this.history = this.replication.history
    this.announcer = new TopologyAnnouncer(this, telemetry)
    if (isMonitored) return
    this.writers = nodeList.nodes
    this.isSettled = true
    for (const node of nodeList.nodes) node.serverType = 'primary'
  }

  get nodes(): readonly Node[] {
    return this.nodeList.nodes
  }

  /** The primary, if it can be sampled now. */
  get source(): Node | null {
    return this.replication.source
  }

  get followsPromotions(): boolean {
    if (!this.verifiesReplicas) return this.policy.failover
    return (
      this.policy.failover &&
      !this.isOnStandby &&
      this.nodes.some(({ declared, description }) => declared === 'primary' && description?.instance)
    )
  }

  /** Under `verifiesReplicas`: the configured primary refuses connections, and no replica is known to be its own. */
  get isUnrelatedPrimaryDown(): boolean {
    const isOut = ({ declared, health, slow, description, serverType }: Node): boolean =>
      declared === 'primary'
        ? health === 'down' && slow === null
        : !description || serverType === 'foreign' || serverType === 'unknown'
    return this.verifiesReplicas && this.nodes.every(isOut)
  }

  /** Returns a function that stops the calls. */
  onChange(listener: () => void): () => void {
    this.listeners.add(listener)
    return () => this.listeners.delete(listener)
  }

  /** Decides the writers and readers again from the nodes' latest probes. */
  update(isSettled: boolean = this.isSettled): void {
    if (this.isMonitored) {
      const { topology: previous, writers, nodes } = this
      this.topology = decideTopology(previous, nodes, this.followsPromotions, this.clock.now())
      this.isSettled = isSettled && (this.isSettled || this.topology.awaited.length === 0)
      this.writers = keep(writers, this.isSettled ? this.topology.writers : [])
      this.replication.follow(previous)
      const roles = nodes.map(({ role }) => role)
      for (const node of nodes) this.recordProbe(node)
      for (const node of nodes) this.reclassify(node)
      this.readers = keep(
        this.readers,
        nodes.filter((node) => this.isSettled && isReadable(node)),
      )
      // While the new primary was a shared reader address, its pool may have connected to any server.
      for (const [index, node] of nodes.entries())
        if (node.role === 'primary' && roles[index] !== 'primary' && node.address.isShared) node.pools.retire()
      for (const node of nodes) this.chooseLogin(node)
      this.announcer.onChange(previous, roles)
    }
    for (const listener of [...this.listeners]) listener()
  }

  /** Stores a probe's answer, which takes effect at the next `update`. */
  absorb(node: Node, result: ProbeResult, tick: number, askedAt: number): void {
    const { description, answers } = result
    node.geometry = result.geometry
    node.reportedLag = description.standby ? result.lag : null
    this.probed.set(node, { generation: node.generation, result, tick, at: askedAt })
    if (description.standby) return
    node.noteNextXid(parseProgress(answers.nextXid), askedAt)
    const leftAt = parseProgress(answers.replayedLsn)
    if (leftAt !== null && node.serverType === 'standby' && this.replication.unit === 'lsn') {
      node.leftAt = leftAt
      node.completeAt = this.history.lastPassed(leftAt)?.askedAt ?? node.completeAt
    }
    const inserted = node === this.topology.knownPrimary?.node ? parseProgress(answers.insertedLsn) : null
    for (const other of this.nodes) if (inserted !== null && inserted === other.leftAt) other.completeAt = askedAt
  }

  recordSample(primary: Node, tick: number, inserted: number, flushed: number, askedAt: number): void {
    this.replication.recordSample(primary, tick, inserted, flushed, askedAt)
    let hasChanged = false
    for (const node of this.nodes) hasChanged = this.replication.measure(node) || hasChanged
    if (hasChanged) this.update()
  }

  recordReplay(node: Node, server: Server, report: ReplayReport): void {
    this.replication.recordReplay(node, server, report)
    const hasChanged = this.replication.measure(node)
    const { followers } = this.replication
    if (followers.needsMarker(node, server)) void followers.requestMarker()
    if (hasChanged || (report.marker !== null && !node.address.isShared)) this.update()
  }

  /** Feeds a replica's circuit breaker. */
  recordRead(node: Node, succeeded: boolean): void {
    const before = node.breaker
    if (succeeded && before === CLOSED) return
    node.breaker = succeeded ? afterSuccess(before, this.clock.now()) : afterFailure(before, this.clock.now())
    if (node.breaker.state !== before.state)
      this.telemetry.change('breaker', { node: node.name, open: node.breaker.state === 'open' })
  }

  /** A replica's URL often has a role that can only read. Once promoted, the node uses the primary's login instead. */
  private chooseLogin(node: Node): void {
    if (node.declared === 'primary') return
    const { configuredEndpoint, spec } = node
    const model = this.topology.writers.includes(node) && this.loginModelFor(node)
    if (!model && !node.description?.standby) return
    const endpoint = (model && configuredEndpoint.withLoginOf(model.configuredEndpoint)) || configuredEndpoint
    if (endpoint === spec.endpoint) return
    node.spec = { ...spec, endpoint }
    this.onSurprise(node)
    node.pools.switchTo(endpoint)
  }

  /** With no configured primary, the entries of `nodes` have the logins that are meant for writes. */
  private loginModelFor(node: Node): Node | undefined {
    const firstDeclared = (role: Role): Node | undefined => this.nodes.find(({ declared }) => declared === role)
    return firstDeclared('primary') ?? (node.declared === 'replica' ? firstDeclared('unknown') : undefined)
  }

  private recordProbe(node: Node): void {
    const { replication, topology } = this
    const probed = this.probed.get(node)
    if (probed?.generation !== node.generation || !replication.isMeasurable(node)) return
    const { description, answers } = probed.result
    const progress = PROGRESS[replication.unit]
    const server = node.address.servers.get(description.instance ?? '')
    if (description.standby) {
      const [lsn, commitAge] = [parseProgress(answers[progress.replayed]), parseProgress(answers.commitAge)]
      if (lsn === null || !server) return
      // Until there is a primary the unit may change, and the answer would then have to be read again.
      if (topology.knownPrimary !== null) this.probed.delete(node)
      replication.recordReplay(node, server, { lsn, commitAge, marker: null, askedAt: probed.at })
    } else if (node === topology.knownPrimary?.node && node.generation === topology.knownPrimary.generation) {
      const [inserted, flushed] = [parseProgress(answers[progress.inserted]), parseProgress(answers[progress.flushed])]
      this.probed.delete(node)
      if (inserted !== null && flushed !== null)
        replication.recordSample(node, probed.tick, inserted, flushed, probed.at)
    }
  }

  private reclassify(node: Node): void {
    const { replication, topology } = this
    const { knownPrimary } = topology
    const wasContested = node.serverType === 'contested'
    this.assignType(node)
    node.lacksWrites = topology.detached.get(node) === LACKS_WRITES
    const hasReferencePrimary = knownPrimary
      ? replication.isMeasurable(knownPrimary.node)
      : this.nodes.filter(({ declared }) => declared === 'primary').length < 2
    const isComparable = node.serverType === 'standby' && replication.isMeasurable(node) && hasReferencePrimary
    const hasPosition = isComparable || node.serverType === 'contested' || replication.measuresSubscriber(node)
    // A full server's LSNs are missing for now, which is no reason to trust time instead.
    const isTimed = !hasPosition && !node.description?.assumed && !knownPrimary?.node.description?.assumed
    node.freshnessProof = isComparable ? 'position' : isTimed ? 'elapsed-time' : 'none'
    // Writes are refused from now on, and all that this client has written went to this node.
    if (node.serverType === 'contested' && !wasContested) node.replay.provenTick = this.tick
    // Measuring can find a fork.
    if (replication.measure(node)) this.assignType(node)
    node.role = roleOf(node, node.serverType)
    const isMeasured = node.serverType === 'standby' || node.serverType === 'logical'
    if (!isMeasured) node.replay.lag = null
    if (!isMeasured && node.serverType !== 'unconfirmed') node.replay.isLagging = false
  }

  private assignType(node: Node): void {
    const { serverType, problem = null } = classify(node, this)
    node.serverType = serverType
    node.identityProblem = problem
  }
}

function isReadable(node: Node): boolean {
  return node.health === 'up' && servesReads(node.serverType) && !node.replay.isLagging && !node.isDrained
}

/** The old array where nothing has changed, so that callers can cache by array. */
function keep(old: readonly Node[], fresh: readonly Node[]): readonly Node[] {
  return old.length === fresh.length && old.every((node, index) => node === fresh[index]) ? old : fresh
}
