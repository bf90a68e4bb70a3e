import type { Driver } from '../base/driver/port.js'
import type { Config } from '../base/options/config.js'
import type { Policy } from '../base/options/schema.js'
import type { NodeView } from '../base/options/types.js'
import { Telemetry } from '../base/telemetry/telemetry.js'
import type { Cluster } from '../cluster/cluster.js'
import { createCluster } from '../cluster/create-cluster.js'
import type { Monitor } from '../cluster/monitor/monitor.js'
import type { Node } from '../cluster/node.js'
import type { NodeList } from '../cluster/node-list.js'
import { createConsistency } from '../consistency/create-consistency.js'
import type { Footprints } from '../consistency/footprint/footprints.js'
import type { Plans } from '../consistency/footprint/plans.js'
import type { Freshness } from '../consistency/freshness.js'
import type { WriteLog } from '../consistency/write-log.js'
import { balancerFor } from '../execution/dispatch/balancer.js'
import { ClusterWaiter } from '../execution/dispatch/cluster-waiter.js'
import { Dispatcher } from '../execution/dispatch/dispatcher.js'
import { Lifecycle } from '../execution/dispatch/lifecycle.js'
import { withholder } from '../execution/dispatch/offload.js'
import type { ExecutionParts, Operation } from '../execution/operation.js'
import { Planner } from '../execution/planner.js'
import { PoolOrigin } from '../execution/pool-origin.js'
import { RetryBudget } from '../execution/retry-budget.js'
import { TurnQueue } from '../execution/turn-queue.js'
import { createRouting } from '../routing/create-routing.js'
import type { Router } from '../routing/router.js'
import type { Statements } from '../routing/statement-cache.js'
import { SessionState } from '../session/session-state.js'
import { PoolObjects } from '../session/temporary-tables.js'

/**
 * The composition root: the parts of one cluster's client, wired together. Only entry points import it. Each part names
 * the collaborators that it takes, and scopes use this object as their key.
 */
export class Resolver implements ExecutionParts {
  readonly policy: Policy
  readonly telemetry: Telemetry
  readonly nodeList: NodeList
  readonly cluster: Cluster
  readonly monitor: Monitor
  readonly writeLog: WriteLog
  readonly footprints: Footprints
  readonly plans: Plans
  readonly freshness: Freshness
  readonly objects: PoolObjects
  readonly poolSession: SessionState
  readonly router: Router
  readonly planner: Planner
  readonly dispatcher: Dispatcher
  readonly poolOrder: TurnQueue | null
  /** Takes the statements that are sent on the client itself. */
  readonly pool = new PoolOrigin(this)
  readonly lifecycle: Lifecycle
  readonly waiter: ClusterWaiter
  readonly withholds: () => boolean
  readonly statements: Statements
  readonly retryBudget = new RetryBudget()
  /** What an entry point has to close with the client, such as its listeners. */
  readonly onDestroy: (() => Promise<unknown>)[] = []

  constructor(
    readonly driver: Driver,
    config: Config,
    readonly viewOf: (node: Node) => NodeView,
  ) {
    const { policy, monitored } = config
    const telemetry = new Telemetry(policy.logger, config.nodes.length > 1 || config.discover !== null)
    const extendFirstStatement = (statement: string): string => this.poolSession.restoring(statement)
    const { nodeList, cluster, monitor } = createCluster({ config, telemetry, viewOf, extendFirstStatement })
    const wake = (): void => void (monitored && monitor.wake())
    const lifecycle = new Lifecycle(driver, wake, (timeout) => this.destroy(timeout))
    const waiter = new ClusterWaiter(cluster, lifecycle, policy, wake)

    const inputs = { policy, telemetry, cluster, monitor, whenSettled: () => waiter.whenSettled() }
    const routing = createRouting(inputs, (catalog) => new PoolObjects(catalog))
    const { statements, catalog, state: objects, router } = routing
    const { poller, freshness, footprints, plans, writeLog } = createConsistency({ ...inputs, ...routing })

    const isPoolOfOne = driver.limits.connections === 1
    const tracksSettings = monitored && policy.session_state === 'pin'
    const sessionParts = { router, plans, objects, policy, telemetry }
    const poolSession = new SessionState(sessionParts, isPoolOfOne ? 'pool-of-one' : 'pool', tracksSettings)

    const withholds = withholder(policy.offload, telemetry)
    const createBalancer = () => balancerFor(policy.balancer, viewOf, telemetry)
    const dispatcherParts = { cluster, freshness, policy, poolSession, monitor, lifecycle, driver }
    const dispatcher = new Dispatcher(dispatcherParts, createBalancer)

    poller.onProgress = () => dispatcher.onReplayProgress()
    cluster.onChange(() => dispatcher.onClusterChange())
    monitor.hasWork = () => lifecycle.hasOpenOperations
    monitor.mayBorrow = () => !poolSession.isOccupied
    monitor.onSleep = () => {
      catalog.suspend()
      poller.stop()
    }

    this.onDestroy.push(() => routing.close())

    this.policy = policy
    this.telemetry = telemetry
    this.nodeList = nodeList
    this.cluster = cluster
    this.monitor = monitor
    this.lifecycle = lifecycle
    this.waiter = waiter
    this.statements = statements
    this.router = router
    this.objects = objects
    this.footprints = footprints
    this.plans = plans
    this.freshness = freshness
    this.writeLog = writeLog
    this.poolSession = poolSession
    this.poolOrder = isPoolOfOne && monitored ? new TurnQueue() : null
    this.withholds = withholds
    this.dispatcher = dispatcher
    this.planner = new Planner({ cluster, monitor, policy, router, statements, telemetry, writeLog, withholds })
  }

  private destroy(timeout: number | undefined): Promise<unknown> {
    const destroyed = (): Error => this.driver.connectionError('CONNECTION_DESTROYED')
    const closing = this.nodeList.end(timeout)
    for (const { pools } of this.nodeList.occupied)
      for (const user of [...pools.users]) (user as Operation).abort(destroyed)
    this.dispatcher.wakeAll()
    const others = this.onDestroy.map((close) => close())
    const sampling = this.writeLog.close()
    if (sampling === null) this.monitor.end()
    return Promise.all([closing, ...others, sampling?.then(() => this.monitor.end())])
  }
}
