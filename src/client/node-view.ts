import type { NodeView } from '../base/options/types.js'
import type { Node } from '../cluster/node.js'

/** Gives each node one view for good. `createClient` makes a client whose every query runs on that node. */
export function nodeViews<Client>(createClient: (node: Node) => Client): (node: Node) => NodeView<Client> {
  const views = new WeakMap<Node, NodeView<Client>>()
  return (node) => {
    const view = views.get(node) ?? createNodeView(node, () => createClient(node))
    views.set(node, view)
    return view
  }
}

function createNodeView<Client>(node: Node, createSql: () => Client): NodeView<Client> {
  let sql: Client | undefined
  return {
    name: node.name,
    get weight() {
      return node.weight
    },
    get sql() {
      sql ??= createSql()
      return sql
    },
    get role() {
      return node.role
    },
    get lag() {
      return node.lag
    },
    get latency() {
      return node.latency
    },
    get inFlight() {
      return node.inFlight
    },
  }
}
