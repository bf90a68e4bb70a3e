import type postgres from 'postgres'
import { resolveConfig } from '../adapters/postgres-js/config.js'
import type { Host } from '../api/host.js'
import type { Node } from '../cluster/node.js'
import { Engine } from '../execution/engine.js'
import type { ClusterNode } from '../options/types.js'
import { createClient } from './client.js'
import type { ResolverSql } from './types.js'

/** Builds the client for one cluster. Nothing connects until it is used. */
export function connect(first: unknown, second: unknown): ResolverSql {
  const views = new WeakMap<Node, ClusterNode>()
  const viewOf = (node: Node): ClusterNode => {
    const view = views.get(node) ?? createNodeView(node, () => createClient(host, node))
    views.set(node, view)
    return view
  }
  const engine = new Engine(resolveConfig(first, second), viewOf)
  const host: Host = {
    template: engine.template,
    engines: [engine],
    engineFor: () => engine,
    splitToken: (after) => [after],
    joinTokens: (tokens) => tokens.join(''),
  }
  return createClient(host)
}

function createNodeView(node: Node, createSql: () => postgres.Sql): ClusterNode {
  let sql: postgres.Sql | undefined
  return {
    name: node.name,
    weight: node.weight,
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
