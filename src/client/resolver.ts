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
import type { WriteLog } from '../consistency/write-log.js'
import { balancerFor } from '../execution/dispatch/balancer.js'
import { ClusterWaiter } from '../execution/dispatch/cluster-waiter.js'
import { Dispatcher } from '../execution/dispatch/dispatcher.js'
import { Lifecycle } from '../execution/dispatch/lifecycle.js'
import { withholder } from '../execution/dispatch/offload.js'
import { OrderedQueue } from '../execution/dispatch/ordered-queue.js'
import type { Operation } from '../execution/operation.js'
import { Planner } from '../execution/planner.js'
import { RetryBudget } from '../execution/retry-budget.js'
import { createRouting } from '../routing/create-routing.js'
import type { Router } from '../routing/router.js'
import type { Statements } from '../routing/statement-cache.js'
import { PoolState } from '../session/pool-state.js'
import { SingleConnection } from '../session/single-connection.js'

/**
 * The composition root: the parts of one cluster's client, wired together. Only entry points import it. Each part names
 * the collaborators that it takes, and scopes use this object as their key.
 */
export class Resolver {
  readonly policy: Policy
  readonly telemetry: Telemetry
  readonly nodeList: NodeList
  readonly cluster: Cluster
  readonly monitor: Monitor
  readonly writeLog: WriteLog
  readonly footprints: Footprints
  readonly plans: Plans
  readonly state: PoolState
  readonly single: SingleConnection | null
  readonly router: Router
  readonly planner: Planner
  readonly dispatcher: Dispatcher
  readonly orderedQueue: OrderedQueue | null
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
    const extendFirstStatement = (statement: string): string => single?.carried.restoring(statement) ?? statement
    const { nodeList, cluster, monitor } = createCluster({ config, telemetry, viewOf, extendFirstStatement })
    const wake = (): void => void (monitored && monitor.wake())
    const lifecycle = new Lifecycle(driver, wake, (timeout) => this.destroy(timeout))
    const waiter = new ClusterWaiter(cluster, lifecycle, policy, wake)

    const isSingle = driver.limits.connections === 1
    const inputs = { policy, telemetry, cluster, monitor, whenSettled: () => waiter.whenSettled() }
    const routing = createRouting(
      inputs,
      (catalog) => new PoolState(isSingle, policy.session_state === 'pin', catalog, telemetry),
    )
    const { statements, catalog, state, router } = routing
    const { poller, freshness, footprints, plans, writeLog } = createConsistency({ ...inputs, ...routing })

    const primaryPool = () => cluster.writers[0]?.pools.current ?? null
    const single: SingleConnection | null =
      isSingle && monitored && policy.session_state === 'pin' ? new SingleConnection(plans, state, primaryPool) : null

    const createBalancer = () => balancerFor(policy.balancer, viewOf, telemetry)
    const dispatcher = new Dispatcher({ cluster, freshness, policy, state, monitor, lifecycle, driver }, createBalancer)

    poller.onProgress = () => dispatcher.onReplayProgress()
    cluster.onChange(() => dispatcher.onClusterChange())
    monitor.hasWork = () => lifecycle.hasOpenOperations
    monitor.mayBorrow = () => !state.isOccupied
    monitor.onSleep = () => {
      catalog.suspend()
      poller.stop()
    }

    this.policy = policy
    this.telemetry = telemetry
    this.nodeList = nodeList
    this.cluster = cluster
    this.monitor = monitor
    this.lifecycle = lifecycle
    this.waiter = waiter
    this.state = state
    this.statements = statements
    this.router = router
    this.footprints = footprints
    this.plans = plans
    this.withholds = withholder(policy.offload, telemetry)
    this.single = single
    this.writeLog = writeLog
    this.dispatcher = dispatcher
    this.planner = new Planner({ cluster, monitor, router, state, statements, telemetry, single })
    this.orderedQueue = isSingle && monitored ? new OrderedQueue() : null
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
