import type { Config } from '../adapters/postgres-js/config.js'
import type { FeedKind } from '../adapters/postgres-js/feed.js'
import type { Settings } from '../adapters/postgres-js/internals.js'
import type { Submission } from '../adapters/postgres-js/submission.js'
import { TemplateClient } from '../adapters/postgres-js/template-client.js'
import { Catalog } from '../catalog/catalog.js'
import { CatalogReader } from '../catalog/reader.js'
import { Feeds } from '../client/feeds.js'
import { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import { NodeList } from '../cluster/node-list.js'
import { Freshness } from '../consistency/freshness.js'
import { LsnPoller } from '../consistency/lsn-poller.js'
import { WriteLog } from '../consistency/write-log.js'
import { connectionError } from '../driver/faults.js'
import { ignore } from '../errors.js'
import { Monitor } from '../monitor/monitor.js'
import type { Policy } from '../options/schema.js'
import type { ClusterNode } from '../options/types.js'
import { PoolState } from '../router/pool-state.js'
import { Router } from '../router/router.js'
import { type Statement, Statements } from '../router/statement-cache.js'
import { createOverrides } from '../routing/overrides.js'
import { Telemetry } from '../telemetry/telemetry.js'
import { keepingAlive, now } from '../time.js'
import { balancerFor } from './balancer.js'
import { Dispatcher } from './dispatcher.js'
import type { Operation } from './operation.js'
import { OrderedQueue } from './ordered-queue.js'
import { RetryBudget } from './retry-budget.js'

/** Beyond a probe's time-out, or discovery's, for the first answers after the monitor wakes. */
const SETTLING_MARGIN = 11_000

/** Wires the parts of one client together, and owns its life from the first query to `end`. */
export class Engine {
  readonly policy: Policy
  readonly telemetry: Telemetry
  readonly template: TemplateClient
  readonly nodeList: NodeList
  readonly cluster: Cluster
  readonly monitor: Monitor
  readonly writeLog: WriteLog
  readonly freshness: Freshness
  readonly state: PoolState
  readonly router: Router
  readonly dispatcher: Dispatcher
  readonly orderedQueue: OrderedQueue | null
  readonly feeds: Readonly<Record<FeedKind, Feeds>>
  readonly statements = new Statements()
  readonly retryBudget = new RetryBudget()
  /** New work is refused. */
  isEnding = false
  /** Operation that is still open is being stopped. */
  isDestroyed = false

  private openWork = 0
  private onDrained: () => void = ignore
  private ended: Promise<void> | null = null
  private endBy = Number.POSITIVE_INFINITY
  private endTimer: NodeJS.Timeout | undefined
  private settling: Promise<void> | null = null

  constructor(
    config: Config,
    readonly viewOf: (node: Node) => ClusterNode,
  ) {
    const { policy, monitored } = config
    this.policy = policy
    this.telemetry = new Telemetry(policy.logger)
    this.template = new TemplateClient(config.template, {
      pools: () => this.poolSettings(),
      parameters: () => this.parameters(),
    })
    this.nodeList = new NodeList(config, (settings) => this.template.adopt(settings))
    const cluster = new Cluster(this.nodeList, policy, this.telemetry, monitored)
    this.cluster = cluster
    this.monitor = new Monitor(cluster, this.nodeList, config, this.telemetry, viewOf)

    const poller = new LsnPoller(cluster, (node, error) => this.monitor.suspect(node, error))
    this.writeLog = new WriteLog(cluster, poller)
    this.freshness = new Freshness(cluster, poller, policy)

    const catalog = new Catalog(
      new CatalogReader(cluster, policy.health.timeout * 1000),
      createOverrides(policy),
      this.telemetry,
    )
    const isSingle = Number(config.template.max) === 1
    this.state = new PoolState(isSingle, policy.session_state === 'pin', catalog, this.telemetry)
    this.router = new Router(policy, this.statements, catalog, this.state, this.telemetry, () => this.whenSettled())
    this.dispatcher = new Dispatcher(this, () => balancerFor(policy.balancer, viewOf, this.telemetry))
    this.orderedQueue = isSingle && monitored ? new OrderedQueue() : null
    this.feeds = { listen: new Feeds(this, 'listen'), subscribe: new Feeds(this, 'subscribe') }

    poller.onProgress = () => this.dispatcher.onReplayProgress()
    this.monitor.onSleep = () => {
      catalog.suspend()
      poller.stop()
    }
    cluster.onChange(() => {
      this.dispatcher.onClusterChange()
      for (const feeds of Object.values(this.feeds)) feeds.onClusterChange()
    })
  }

  /** Null on a plain client that nobody observes, which has no use for the text. */
  statementOf(submission: Submission): Statement | null {
    return this.cluster.isMonitored || this.telemetry.observesQueries ? this.statements.of(submission) : null
  }

  onOpened(): void {
    this.openWork++
    if (this.cluster.isMonitored) this.monitor.wake()
  }

  onClosed(): void {
    if (--this.openWork === 0) this.onDrained()
  }

  /** Resolves when a condition on the cluster holds, the time is up, or the client is destroyed. */
  when(condition: () => boolean, patience: number, signal?: AbortSignal): Promise<void> {
    if (condition() || this.isDestroyed || signal?.aborted) return Promise.resolve()
    return new Promise((resolve) => {
      const done = (): void => {
        clearTimeout(timer)
        stop()
        signal?.removeEventListener('abort', done)
        resolve()
      }
      const timer = setTimeout(done, Math.max(0, patience))
      signal?.addEventListener('abort', done)
      const stop = this.cluster.onChange(() => {
        if (this.cluster.isMonitored) this.monitor.wake()
        if (condition() || this.isDestroyed) done()
      })
    })
  }

  /** Wakes the monitor, and resolves when enough nodes have answered to act on. */
  whenSettled(): Promise<void> {
    if (this.cluster.isMonitored) this.monitor.wake()
    if (this.cluster.isSettled) return Promise.resolve()
    this.settling ??= this.when(() => this.cluster.isSettled, this.policy.health.timeout * 1000 + SETTLING_MARGIN).then(
      () => {
        this.settling = null
      },
    )
    return this.settling
  }

  /** Lets open work finish, for `timeout` seconds at most, and closes everything. A later call can shorten the wait. */
  end(timeout: number | undefined): Promise<void> {
    const endBy = now() + (timeout ?? Number.POSITIVE_INFINITY) * 1000
    if (endBy < this.endBy && !this.isDestroyed) {
      this.endBy = endBy
      clearTimeout(this.endTimer)
      this.endTimer = setTimeout(() => this.onDrained(), Math.max(0, endBy - now()))
    }
    this.ended ??= this.close()
    return this.ended
  }

  probeReplicas(): Promise<unknown> {
    return keepingAlive(Promise.all(this.cluster.readers.map((node) => this.monitor.probe(node))))
  }

  poolSettings(): Settings[] {
    return this.nodeList.occupied.flatMap(({ pools }) => pools.settings)
  }

  private async close(): Promise<void> {
    await this.template.lastCall()
    this.isEnding = true
    if (this.openWork > 0) await new Promise<void>((resolve) => (this.onDrained = resolve))
    clearTimeout(this.endTimer)
    this.isDestroyed = true
    const destroyed = (): Error => connectionError('CONNECTION_DESTROYED', this.template.settings)
    const closing = this.nodeList.end(Number.isFinite(this.endBy) ? Math.max(0, this.endBy - now()) / 1000 : undefined)
    for (const { pools } of this.nodeList.occupied)
      for (const user of [...pools.users]) (user as Operation).abort(destroyed)
    this.dispatcher.wakeAll()
    const feeds = Object.values(this.feeds).map((each) => each.end())
    this.monitor.end()
    await Promise.all([closing, ...feeds])
  }

  /** The primary's, even if only replicas have had a query so far. */
  private parameters(): Record<string, string> {
    const primary = this.cluster.nodes.find(({ role }) => role === 'primary')
    const sources = [
      ...(primary?.pools.settings ?? []),
      ...(primary?.control ? [primary.control] : []),
      ...this.poolSettings(),
    ]
    return (
      sources.find(({ parameters }) => 'server_version' in parameters)?.parameters ?? this.template.settings.parameters
    )
  }
}
