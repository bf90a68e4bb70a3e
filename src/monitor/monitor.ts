import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { NodeList } from '../cluster/node-list.js'
import { statusOf } from '../cluster/status.js'
import { isOutage } from '../driver/faults.js'
import type { Pool } from '../driver/port.js'
import { ignore, summarize } from '../errors.js'
import type { Config, NodeSpec } from '../options/config.js'
import type { NodeView } from '../options/types.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import { jitteredBackoff, later, now } from '../time.js'
import { GRACE } from '../topology/topology.js'
import { Confirmation } from './confirmation.js'
import { Discovery } from './discovery.js'
import { assumedResult, type Consequence, markDown, markUp } from './health.js'
import { NodeMonitor, type NodeMonitorOwner, type ProbeOutcome } from './node-monitor.js'
import { probe, probeWith } from './probe.js'

/** The monitor stops after this many intervals without a query, so that a serverless database can suspend. */
const IDLE_INTERVALS = 30
const SHORTEST_IDLE = 10_000
/** The pause between probes while a primary is being sought, or a standby has yet to be confirmed. */
const EAGER_PAUSE = 200
const EAGER_CONFIRMATION = 10_000
const FIRST_BACKOFF = 50
const LONGEST_BACKOFF = 1500

/** Runs the probes while the client is in use, and turns their outcomes into changes of the cluster. */
export class Monitor {
  /** Listeners need the monitor without sending queries. */
  readonly holders = new Set<object>()
  onSleep: () => void = ignore
  readonly discovery: Discovery | null

  private isAwake = false
  private wasUsed = false
  private isEnded = false
  private wasPrimaryLost = false
  private idleIntervals = 0
  private heartbeat: NodeJS.Timeout | undefined
  private graceTimer: NodeJS.Timeout | undefined
  private firstAnswerAt = Number.POSITIVE_INFINITY
  private topologyGeneration = { value: 0, since: 0 }
  private unprobed = new Set<Node>()
  private readonly watches = new Map<Node, NodeMonitor>()
  private readonly evictions = new Map<Node, { timer: NodeJS.Timeout; instance: string | null | undefined }>()
  private readonly confirmation: Confirmation
  private readonly watcher: NodeMonitorOwner
  private readonly interval: number

  constructor(
    private readonly cluster: Cluster,
    private readonly nodeList: NodeList,
    config: Config,
    private readonly telemetry: Telemetry,
    viewOf: (node: Node) => NodeView,
  ) {
    const { interval, timeout, check } = config.policy.health
    this.interval = interval * 1000
    cluster.onSurprise = (node) => void this.watches.get(node)?.probeAfresh()
    this.confirmation = new Confirmation(cluster)
    this.discovery =
      config.discover && new Discovery(config.discover, this.interval, telemetry, (specs) => this.onDiscovered(specs))
    this.watcher = {
      timeout: timeout * 1000,
      ask: (node, control) =>
        check ? telemetry.apart(() => probeWith(check, control, viewOf(node), node)) : probe(control, node),
      tick: () => cluster.tick,
      onOutcome: (node, outcome) => this.onOutcome(node, outcome, check === undefined),
      onLinkLost: (node) => this.suspect(node, node.spec.endpoint.connectionError('CONNECTION_CLOSED')),
      pause: (node, failures) => this.pause(node, failures),
    }
  }

  /** Notes that the client is in use. */
  wake(): void {
    this.wasUsed = true
    if (!this.isAwake && !this.isEnded) this.telemetry.apart(() => this.start())
  }

  private start(): void {
    this.isAwake = true
    this.firstAnswerAt = Number.POSITIVE_INFINITY
    this.unprobed = new Set(this.cluster.nodes)
    this.heartbeat = setInterval(() => this.sleepIfIdle(), this.interval).unref()
    this.discovery?.start()
    this.cluster.history.hasGap = true
    for (const node of this.cluster.nodes) node.health = 'unknown'
    this.watch(this.cluster.nodes)
  }

  /** Resolves when the node has been probed afresh. */
  probe(node: Node): Promise<void> {
    return this.watches.get(node)?.probe() ?? Promise.resolve()
  }

  /** Asks on a new connection, since the address may by now lead to another server than the open one does. */
  async isDemoted(node: Node): Promise<boolean> {
    if (!this.cluster.isMonitored) return false
    await this.watches.get(node)?.probeAfresh()
    return node.description?.standby === true
  }

  /** Takes a node out until a probe has answered. */
  suspect(node: Node, error: unknown): void {
    if (node.health !== 'up' || !this.cluster.isMonitored) return
    node.health = 'suspect'
    node.failure = error
    this.watches.get(node)?.hurry()
    this.cluster.update()
  }

  /** A connection of the node's pool failed. `wasInUse` tells a broken one from one that never opened. */
  onConnectionLoss(node: Node, pool: Pool, error: unknown, wasInUse: boolean): void {
    if (isOutage(error)) this.suspect(node, error)
    if (wasInUse && !pool.survivesBrokenConnection) node.pools.retire(pool)
  }

  sleep(): void {
    this.isAwake = false
    clearInterval(this.heartbeat)
    clearTimeout(this.graceTimer)
    this.discovery?.stop()
    for (const node of [...this.watches.keys()]) this.unwatch(node)
    this.onSleep()
    this.cluster.update(false)
  }

  end(): void {
    this.isEnded = true
    this.sleep()
  }

  private sleepIfIdle(): void {
    const isBusy = this.wasUsed || this.holders.size > 0 || this.nodeList.occupied.some(({ inFlight }) => inFlight > 0)
    this.wasUsed = false
    this.idleIntervals = isBusy ? 0 : this.idleIntervals + 1
    if (this.idleIntervals >= Math.max(IDLE_INTERVALS, SHORTEST_IDLE / this.interval)) this.sleep()
  }

  private watch(nodes: readonly Node[]): void {
    const startedAt = now()
    for (const node of nodes) {
      const watch = new NodeMonitor(node, this.watcher)
      this.watches.set(node, watch)
      watch.start(startedAt)
    }
  }

  private unwatch(node: Node): void {
    this.watches.get(node)?.stop()
    this.watches.delete(node)
    clearTimeout(this.evictions.get(node)?.timer)
    this.evictions.delete(node)
  }

  private pause(node: Node, failures: number): number {
    const isSeeking = this.cluster.writers.length === 0 && this.cluster.topology.splitBrain.length === 0
    const isEager =
      isSeeking || (node.serverType === 'unconfirmed' && now() - this.topologyGeneration.since < EAGER_CONFIRMATION)
    const usual = isEager ? Math.min(this.interval, EAGER_PAUSE) : this.interval
    return failures === 0
      ? usual
      : jitteredBackoff(failures, FIRST_BACKOFF, isSeeking ? usual : Math.max(usual, LONGEST_BACKOFF))
  }

  private onOutcome(node: Node, outcome: ProbeOutcome, mayAssume: boolean): void {
    const assumed = outcome.kind === 'failed' && mayAssume ? assumedResult(node, outcome.error) : null
    const result = outcome.kind === 'answered' ? outcome.result : assumed
    let consequence: Consequence = 'none'
    if (result) {
      consequence = markUp(node, result.description, outcome, now())
      this.firstAnswerAt = Math.min(this.firstAnswerAt, now())
    } else if (outcome.kind !== 'answered') consequence = markDown(node, outcome, now())

    // Operation is moved first, and finds its new place after the update.
    this.apply(node, consequence)
    if (result) this.cluster.absorb(node, result, outcome.tick, outcome.startedAt)
    this.reconsider()

    const { announced } = node
    node.announced = node.health
    if (node.health === 'up' && announced !== 'up') this.telemetry.change('up', { node: node.name, role: node.role })
    if (node.health === 'down' && announced !== 'down')
      this.telemetry.change('down', { node: node.name, error: summarize(node.failure) })
    this.confirmation.check(node)
    this.countRound(node)
  }

  private apply(node: Node, consequence: Consequence): void {
    const pending = this.evictions.get(node)
    if (consequence === 'none' && pending?.instance === node.description?.instance) {
      clearTimeout(pending?.timer)
      this.evictions.delete(node)
    }
    if (consequence === 'none' || !this.cluster.isMonitored) return
    const { failure } = node
    node.pools.retire()
    if (consequence === 'evict') node.pools.evict(failure)
    if (consequence !== 'evict-soon' || pending || node.inFlight === 0) return
    const timer = later(this.watcher.timeout, () => {
      this.evictions.delete(node)
      node.pools.evict(failure)
    })
    this.evictions.set(node, { timer, instance: node.description?.instance })
  }

  private reconsider(): void {
    const { cluster } = this
    const isGraceOver = now() >= this.firstAnswerAt + GRACE
    const areAllHeard =
      this.discovery?.hasAnswered !== false && cluster.nodes.every(({ health }) => health !== 'unknown')
    const { knownPrimary } = cluster.topology
    cluster.update(cluster.isSettled || areAllHeard || isGraceOver)

    const { topology } = cluster
    if (topology.generation !== this.topologyGeneration.value)
      this.topologyGeneration = { value: topology.generation, since: now() }
    // A new primary is asked for its position at once, and a lost one is sought among all the others.
    const isPrimaryLost =
      topology.knownPrimary?.node.health === 'down' || topology.knownPrimary?.node.description?.standby === true
    const isTurn = topology.knownPrimary !== knownPrimary || (isPrimaryLost && !this.wasPrimaryLost)
    this.wasPrimaryLost = isPrimaryLost
    for (const node of isTurn ? cluster.nodes : topology.awaited)
      if (node.health !== 'unknown') this.watches.get(node)?.hurry()
    clearTimeout(this.graceTimer)
    if (!cluster.isSettled || topology.awaited.length > 0) this.graceTimer = later(GRACE / 5, () => this.reconsider())
  }

  private countRound(node: Node): void {
    this.unprobed.delete(node)
    if (this.unprobed.size > 0) return
    this.unprobed = new Set(this.cluster.nodes)
    const { telemetry } = this
    if (telemetry.isHeard('probe')) telemetry.apart(() => telemetry.emit('probe', statusOf(this.cluster, telemetry)))
  }

  private onDiscovered(specs: NodeSpec[] | null): void {
    const { joined, left } = specs ? this.nodeList.replaceDiscovered(specs) : { joined: [], left: [] }
    this.watch(joined)
    this.reconsider()
    for (const node of joined) this.telemetry.change('join', { node: node.name })
    for (const node of left) {
      this.unprobed.delete(node)
      // It stays watched until its work is done, in case it goes silent meanwhile.
      this.nodeList.dismiss(node, () => this.unwatch(node))
      this.telemetry.change('leave', { node: node.name })
    }
  }
}
