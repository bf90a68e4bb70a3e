import type { Policy } from '../../base/options/schema.js'
import type { NodeView } from '../../base/options/types.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import type { Node } from '../../cluster/node.js'
import { type Balancer, createBalancer } from '../selection/balancers.js'

export type NodeBalancer = (candidates: readonly Node[]) => Node

/** The built-in balancer of that name, or the user's function, which sees only the nodes' public views. */
export function balancerFor(
  choice: Policy['balancer'],
  viewOf: (node: Node) => NodeView,
  telemetry: Telemetry,
): NodeBalancer {
  if (typeof choice === 'string') return createBalancer(choice)
  const standIn: Balancer = createBalancer('round-robin')
  return (nodes) => {
    try {
      const picked = choice(nodes.map(viewOf))
      const node = nodes.find((candidate) => viewOf(candidate) === picked)
      if (node) return node
    } catch {
      // The warning below covers a balancer that throws, too.
    }
    telemetry.warnOnce('balancer', 'the balancer threw or returned no candidate, so round-robin stood in.')
    return standIn(nodes)
  }
}
