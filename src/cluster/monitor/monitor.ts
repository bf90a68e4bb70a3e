import { isFull, isOutage } from '../../base/driver/faults.js'
import type { ControlConnection, Pool } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { Config, NodeSpec } from '../../base/options/config.js'
import type { Policy } from '../../base/options/schema.js'
import type { NodeView, Role } from '../../base/options/types.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import { type Clock, pause } from '../../base/time.js'
import type { Cluster } from '../cluster.js'
import type { Node } from '../node.js'
import type { NodeList } from '../node-list.js'
import type { ProbeResult } from '../topology/description.js'
import { GRACE } from '../topology/topology.js'
import { Announcer } from './announcer.js'
import { Confirmation } from './confirmation.js'
import { MAX_RETRIES_WHEN_FULL, PAUSE_STEP_WHEN_FULL } from './connection-limit.js'
import { Discovery } from './discovery.js'
import { Eviction } from './eviction.js'
import { assumedResult, markDown, markUp } from './health.js'
import { NodeMonitor, type NodeMonitorOwner } from './node-monitor.js'
import { probe, probeWith, resultWithout } from './probe.js'
import { ProbeSchedule } from './probe-schedule.js'
import type { ProbeOutcome, Route } from './prober.js'

/** The monitor stops after this many intervals without a query, so that a serverless database can suspend. */
const IDLE_INTERVALS = 30
const SHORTEST_IDLE = 10_000
const HEARTBEAT = 200

/** Runs the probes while the client is in use, and turns their outcomes into changes of the cluster. */
export class Monitor {
  /** Listeners need the monitor without sending queries. */
  readonly holders = new Set<object>()
  onSleep: () => void = ignore
  /** Whether any operation is open, also one that has no node yet. */
  hasWork: () => boolean = () => false
  /** False while a connection of the pool may be in a transaction that the application opened by hand. */
  mayBorrow: () => boolean = () => true
  readonly discovery: Discovery | null

  private awake: { heartbeat: NodeJS.Timeout; stopWatchingStalls(): void } | null = null
  private wasUsed = false
  private usedAt = 0
  private isEnded = false
  private wasPrimaryLost = false
  private isAnyRefused = false
  private hasCheckedSubscribers = false
  private graceTimer: NodeJS.Timeout | undefined
  private firstAnswerAt = Number.POSITIVE_INFINITY
  private readonly monitors = new Map<Node, NodeMonitor>()
  private readonly announcer: Announcer
  private readonly confirmation: Confirmation
  private readonly eviction: Eviction
  private readonly schedule: ProbeSchedule
  private readonly owner: NodeMonitorOwner
  private readonly clock: Clock
  private readonly health: Policy['health']

  constructor(
    private readonly cluster: Cluster,
    private readonly nodeList: NodeList,
    config: Config,
    private readonly telemetry: Telemetry,
    private readonly viewOf: (node: Node) => NodeView,
  ) {
    this.clock = cluster.clock
    this.health = config.policy.health
    const { interval, timeout, abandon_after } = this.health
    cluster.onSurprise = (node) => void this.monitors.get(node)?.probeAfresh()
    this.announcer = new Announcer(cluster, telemetry)
    this.confirmation = new Confirmation(cluster, () => this.awake && this.reconsider())
    this.eviction = new Eviction(cluster, timeout * 1000, abandon_after * 1000)
    this.schedule = new ProbeSchedule(cluster, interval * 1000)
    this.discovery =
      config.discover &&
      new Discovery(config.discover, interval * 1000, telemetry, cluster.clock, (specs) => this.onDiscovered(specs))
    this.owner = {
      timeout: timeout * 1000,
      abandonAfter: abandon_after * 1000,
      ask: (node, connection, route) => this.ask(node, connection, route),
      tick: () => cluster.tick,
      onOutcome: (node, outcome) => this.onOutcome(node, outcome),
      onConnectionLost: (node) => this.suspect(node, node.spec.endpoint.connectionError('CONNECTION_CLOSED')),
      mayBorrow: () => this.mayBorrow(),
      pause: (node, failures) => this.schedule.pause(node, failures),
      connectionLifetime: (node) => this.schedule.connectionLifetime(node),
    }
  }

  /** Notes that the client is in use. */
  wake(): void {
    this.wasUsed = true
    if (this.awake === null && !this.isEnded) this.telemetry.apart(() => this.start())
    else if (this.isAnyRefused) this.telemetry.apart(() => this.retryLogins())
  }

  private start(): void {
    this.awake = {
      heartbeat: this.clock.every(HEARTBEAT, () => this.onHeartbeat()),
      stopWatchingStalls: this.clock.watchStalls(),
    }
    this.firstAnswerAt = Number.POSITIVE_INFINITY
    this.hasCheckedSubscribers = false
    this.announcer.startRound()
    this.discovery?.start()
    this.cluster.history.hasGap = true
    for (const node of this.cluster.nodes) {
      node.health = 'unknown'
      node.slow = null
      node.subscription = null
    }
    this.watch(this.cluster.nodes)
  }

  /** While the first probes run, connects to the node that a statement will probably use once it has been looked up. */
  openEarly(role: Role): void {
    const { cluster } = this
    const node = this.awake && !cluster.isSettled ? cluster.nodes.find((node) => node.role === role) : undefined
    if (node?.health === 'unknown') this.telemetry.apart(() => node.pools.openEarly())
  }

  /** Resolves when the node has been probed afresh. */
  probe(node: Node): Promise<void> {
    return this.monitors.get(node)?.probe() ?? Promise.resolve()
  }

  /** Asks on a new connection, since the address may by now lead to another server than the open one does. */
  async isDemoted(node: Node): Promise<boolean> {
    if (!this.cluster.isMonitored) return false
    await this.monitors.get(node)?.probeAfresh()
    return node.description?.standby === true
  }

  /** Takes a node out until a probe has answered. */
  suspect(node: Node, error: unknown): void {
    if (node.health !== 'up' || !this.cluster.isMonitored) return
    node.health = 'suspect'
    node.failure = error
    this.monitors.get(node)?.hurry()
    this.cluster.update()
  }

  /** A connection to the node failed. `wasInUse` tells a broken one from one that never opened. */
  onConnectionLoss(node: Node, pool: Pool | null, error: unknown, wasInUse: boolean): void {
    if (isOutage(error)) this.suspect(node, error)
    if (wasInUse && pool && !pool.survivesBrokenConnection) node.pools.retire(pool)
  }

  /** Frees our own connection to a node that has refused the pool one. Returns whether the pool should try again. */
  makeRoom(node: Node): boolean {
    return this.telemetry.apart(() => this.monitors.get(node)?.connectionLimit.makeRoom() ?? false)
  }

  /** For a login outside the pool that has failed, after `tries` others. Null unless the node is full and another try may find room. */
  whenRoomIsMade(node: Node, error: unknown, tries: number): Promise<void> | null {
    const mayFindRoom = isFull(error) && tries < MAX_RETRIES_WHEN_FULL && this.makeRoom(node)
    return mayFindRoom ? pause(tries * PAUSE_STEP_WHEN_FULL) : null
  }

  /** Gives up our connection to the node if that seems to be what `opening` is waiting for. */
  whileConnecting<T>(node: Node, opening: Promise<T>): Promise<T> {
    return this.telemetry.apart(() => this.monitors.get(node)?.connectionLimit.whileConnecting(opening) ?? opening)
  }

  sleep(): void {
    this.clock.cancel(this.awake?.heartbeat)
    this.awake?.stopWatchingStalls()
    this.awake = null
    this.clock.cancel(this.graceTimer)
    this.discovery?.stop()
    for (const node of [...this.monitors.keys()]) this.unwatch(node)
    this.onSleep()
    this.cluster.update(false)
  }

  end(): void {
    this.isEnded = true
    this.sleep()
  }

  private onHeartbeat(): void {
    const monitors = [...this.monitors.values()]
    const isInUse =
      this.hasWork() || this.holders.size > 0 || this.nodeList.occupied.some(({ inFlight }) => inFlight > 0)
    if (isInUse || this.wasUsed || monitors.some(({ isAwaited }) => isAwaited)) this.usedAt = this.clock.now()
    if (this.holders.size > 0 && this.isAnyRefused) this.retryLogins()
    this.wasUsed = false
    this.eviction.check()
    for (const { connectionLimit } of monitors) connectionLimit.check()
    const idleTimeouts = this.cluster.nodes.map(({ spec }) => spec.endpoint.limits.idleTimeout)
    const longestIdle = Math.max(IDLE_INTERVALS * this.health.interval * 1000, SHORTEST_IDLE)
    if (this.clock.now() - this.usedAt >= Math.min(longestIdle, ...idleTimeouts)) this.sleep()
  }

  private retryLogins(): void {
    const isUrgent = this.cluster.writers.length === 0
    // Work that would fail at once for the old refusal waits for the new answer.
    for (const [node, monitor] of this.monitors)
      if (monitor.retryLogin(isUrgent) && isUrgent && node.description === null) node.health = 'unknown'
  }

  private watch(nodes: readonly Node[]): void {
    const startedAt = this.clock.now()
    for (const node of nodes) {
      const monitor = new NodeMonitor(node, this.owner)
      this.monitors.set(node, monitor)
      monitor.start(startedAt)
    }
  }

  private unwatch(node: Node): void {
    this.monitors.get(node)?.stop()
    this.monitors.delete(node)
    this.eviction.forget(node)
  }

  private async ask(node: Node, connection: ControlConnection, route: Route): Promise<ProbeResult> {
    const { check } = this.health
    if (!check) return probe(connection, node)
    if (route !== 'borrowed') return this.telemetry.apart(() => probeWith(check, connection, this.viewOf(node), node))
    // `health.check` cannot run on a borrowed connection, so its previous result stands.
    if (node.description === null || node.health === 'down') throw node.failure
    return resultWithout({ ...node.description, hasLsns: false, hasXids: false, assumed: true })
  }

  private onOutcome(node: Node, outcome: ProbeOutcome): void {
    const { cluster, eviction } = this
    const result = this.resultOf(node, outcome)
    if (node.slow && result) node.recoveredAt = this.clock.runningTime()
    node.slow = outcome.kind === 'silent' ? outcome.slow : null
    if (result) {
      const before = node.description
      const isOtherServer = markUp(node, result.description, outcome, this.clock.now())
      node.failure ??= this.monitors.get(node)?.loginObstacle ?? null
      this.firstAnswerAt = Math.min(this.firstAnswerAt, this.clock.runningTime())
      if (cluster.isMonitored) eviction.onUp(node, before, outcome, isOtherServer)
      cluster.absorb(node, result, outcome.tick, outcome.startedAt)
    } else if (outcome.kind !== 'answered') markDown(node, outcome, this.clock.now())
    this.reconsider()
    if (!result && outcome.kind !== 'answered' && cluster.isMonitored) eviction.onDown(node, outcome)
    this.isAnyRefused = [...this.monitors.values()].some(({ isRefused }) => isRefused)
    this.announcer.onOutcome(node, outcome)
    this.confirmation.check(node)
  }

  /** What the cluster is to believe of the node after a probe. Null means that the node is down. */
  private resultOf(node: Node, outcome: ProbeOutcome): ProbeResult | null {
    if (outcome.kind === 'silent') return null
    if (outcome.kind === 'failed') {
      const mayAssume = !this.health.check || (outcome.isAtLogin && isFull(outcome.error))
      return mayAssume ? assumedResult(node, outcome.error) : null
    }
    const { cluster } = this
    const { result } = outcome
    const { description } = result
    if (!cluster.verifiesReplicas || node.declared !== 'primary') return result
    if (!node.description?.instance && description.standby) cluster.isOnStandby = true
    if (!cluster.isOnStandby) return result
    return resultWithout({ ...description, standby: false, hasLsns: false, hasXids: false })
  }

  private reconsider(): void {
    const { cluster } = this
    const isGraceOver = this.clock.runningTime() >= this.firstAnswerAt + GRACE
    const areAllHeard =
      this.discovery?.hasAnswered !== false && cluster.nodes.every(({ health }) => health !== 'unknown')
    const { knownPrimary } = cluster.topology
    if (!cluster.isSettled && areAllHeard && !isGraceOver) this.checkSubscribers()
    cluster.update(cluster.isSettled || (areAllHeard && !this.confirmation.isCheckingSubscriber) || isGraceOver)
    this.announcer.warnOfIdleReplicas()

    const { topology } = cluster
    this.schedule.onChange()
    this.eviction.followPrimary()
    // A new primary is asked for its LSN at once, and a lost one is sought among all the others.
    const isPrimaryLost =
      topology.knownPrimary?.node.health === 'down' || topology.knownPrimary?.node.description?.standby === true
    const hasPrimaryChanged = topology.knownPrimary !== knownPrimary || (isPrimaryLost && !this.wasPrimaryLost)
    this.wasPrimaryLost = isPrimaryLost
    // At the start, the probes that found the primary have also measured it and the standbys that are level with it.
    const isMeasured = ({ serverType, lineage }: Node): boolean =>
      knownPrimary === null &&
      (serverType === 'primary' || (serverType === 'standby' && cluster.replication.followers.follows(lineage)))
    for (const node of hasPrimaryChanged ? cluster.nodes.filter((node) => !isMeasured(node)) : topology.awaited) {
      const monitor = this.monitors.get(node)
      if (node.health !== 'unknown' && !monitor?.isRefused) monitor?.hurry()
    }
    this.clock.cancel(this.graceTimer)
    if (!cluster.isSettled || topology.awaited.length > 0)
      this.graceTimer = this.clock.later(GRACE / 5, () => this.reconsider())
  }

  /** Subscribers are checked before the cluster settles, so that they can serve the first read. */
  private checkSubscribers(): void {
    const { cluster } = this
    if (this.hasCheckedSubscribers || !cluster.nodes.some(({ description }) => description?.subscriber)) return
    this.hasCheckedSubscribers = true
    cluster.update(false)
    for (const node of cluster.nodes) if (node.maySubscribe) this.confirmation.check(node)
  }

  private onDiscovered(specs: NodeSpec[] | null): void {
    const { joined, left } = specs ? this.nodeList.replaceDiscovered(specs) : { joined: [], left: [] }
    this.watch(joined)
    this.reconsider()
    // A node that has left stays watched until its work is done, in case it goes silent meanwhile.
    for (const node of left) this.nodeList.dismiss(node, () => this.unwatch(node))
    this.announcer.onNodesChanged(joined, left)
  }
}
