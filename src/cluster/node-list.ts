import type { Config } from '../adapters/postgres-js/config.js'
import type { Client, Settings } from '../adapters/postgres-js/internals.js'
import { addressOf, type NodeSpec } from '../adapters/postgres-js/nodes.js'
import { ignore } from '../errors.js'
import { Node } from './node.js'
import { NodePool } from './node-pool.js'

/** The list of nodes: the configured ones, those that discovery adds, and those still finishing work after leaving. */
export class NodeList {
  nodes: readonly Node[] = []
  private readonly configured: readonly Node[]
  private readonly leaving = new Set<Node>()
  private readonly borrowed = new Set<Client>()

  constructor(
    private readonly config: Config,
    private readonly adopt: (settings: Settings) => void,
  ) {
    for (const spec of config.nodes) this.add(spec)
    this.configured = this.nodes
  }

  /** Every node that may have work. */
  get occupied(): Node[] {
    return [...this.nodes, ...this.leaving]
  }

  replaceDiscovered(specs: readonly NodeSpec[]): { joined: Node[]; left: Node[] } {
    const keys = new Set(specs.map(({ key }) => key))
    const left = this.nodes.filter((node) => !keys.has(node.spec.key) && !this.configured.includes(node))
    this.nodes = this.nodes.filter((node) => !left.includes(node))
    const joined = specs.flatMap((spec) =>
      this.nodes.some((node) => node.spec.key === spec.key) ? [] : [this.add(spec)],
    )
    for (const node of left) this.leaving.add(node)
    return { joined, left }
  }

  /** Closes a node that has left, once its work is done. */
  dismiss(node: Node, onGone: () => void): void {
    node.pools.onEmpty = () => {
      node.pools.onEmpty = null
      onGone()
      void node.pools.end().then(() => this.leaving.delete(node))
    }
    if (node.inFlight === 0) node.pools.onEmpty()
  }

  /** `timeout` is for the clients that the user gave, which may have work of their own. */
  async end(timeout: number | undefined): Promise<void> {
    const ours = this.occupied.map(({ pools }) => pools.end())
    const theirs = [...this.borrowed].map((client) =>
      client.end(timeout === undefined ? {} : { timeout }).catch(ignore),
    )
    await Promise.all([...ours, ...theirs])
  }

  private add(spec: NodeSpec): Node {
    const base = spec.name ?? addressOf(spec.settings)
    let name = base
    for (let copy = 2; this.nodes.some((node) => node.name === name); copy++) name = `${base}#${copy}`
    const node = new Node(name, spec, new NodePool(spec, this.config.monitored, this.adopt))
    if (spec.existing) this.borrowed.add(spec.existing.client)
    this.nodes = [...this.nodes, node]
    return node
  }
}
