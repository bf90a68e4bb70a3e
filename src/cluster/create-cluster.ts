import type { Config } from '../base/options/config.js'
import type { NodeView } from '../base/options/types.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import { type Clock, systemClock } from '../base/time.js'
import { Cluster } from './cluster.js'
import { identification, onConnection } from './identity.js'
import { Monitor } from './monitor/monitor.js'
import type { Node } from './node.js'
import { NodeList } from './node-list.js'

export interface ClusterInputs {
  readonly config: Config
  readonly telemetry: Telemetry
  readonly viewOf: (node: Node) => NodeView
  /** Adds to the SELECT that each new pooled connection of the primary runs first. */
  readonly extendFirstStatement: (statement: string) => string
  readonly clock?: Clock
}

/** Wires up the nodes and what watches them. */
export function createCluster({
  config,
  telemetry,
  viewOf,
  extendFirstStatement,
  clock = systemClock,
}: ClusterInputs): {
  nodeList: NodeList
  cluster: Cluster
  monitor: Monitor
} {
  const nodeList: NodeList = new NodeList(
    config,
    {
      identification: (node) =>
        node.role === 'primary' ? extendFirstStatement(identification(node)) : identification(node),
      onConnection: (node, row, processId) => onConnection(cluster, node, row, processId),
    },
    clock,
  )
  const cluster: Cluster = new Cluster(
    nodeList,
    config.policy,
    telemetry,
    config.monitored,
    config.verifiesReplicas === true,
    clock,
  )
  return { nodeList, cluster, monitor: new Monitor(cluster, nodeList, config, telemetry, viewOf) }
}
