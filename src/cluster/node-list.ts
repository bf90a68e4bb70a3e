import type { Endpoint, TextRow } from '../base/driver/port.js'
import type { Config, NodeSpec } from '../base/options/config.js'
import type { Clock } from '../base/time.js'
import { Node } from './node.js'
import { type Identity, NodePool } from './node-pool.js'

/** Learns which server each new connection of a node's pool has reached. */
export interface ConnectionListener {
  identification(node: Node): string
  onConnection(node: Node, row: TextRow | null, processId: number | null): void
}

/** The list of nodes: the configured ones, those that discovery adds, and those still finishing work after leaving. */
export class NodeList {
  nodes: readonly Node[] = []
  private readonly configured: readonly Node[]
  /** By name, so that a node stays drained if discovery drops it and lists it again. */
  private readonly drained = new Set<string>()
  private readonly leaving = new Set<Node>()
  /** Nodes given as the user's own clients. Those clients are ended with ours, even if the node has left the list. */
  private readonly borrowed = new Set<Endpoint>()

  constructor(
    private readonly config: Config,
    private readonly connections: ConnectionListener,
    private readonly clock: Clock,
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
    const joined: Node[] = []
    for (const spec of specs) {
      const node = this.nodes.find((node) => node.spec.key === spec.key)
      if (node === undefined) joined.push(this.add(spec))
      else if (!this.configured.includes(node)) node.weight = spec.weight
    }
    for (const node of left) this.leaving.add(node)
    return { joined, left }
  }

  /** Takes effect at the cluster's next update. */
  setDrained(name: string, isDrained: boolean): void {
    if (isDrained) this.drained.add(name)
    else this.drained.delete(name)
    for (const node of this.nodes) node.isDrained = this.drained.has(node.name)
  }

  /** Closes a node that has left, once its work is done. */
  dismiss(node: Node, onGone: () => void): void {
    node.pools.onceEmpty(() => {
      onGone()
      void node.pools.end().then(() => this.leaving.delete(node))
    })
  }

  /** `timeout` is for the clients that the user gave, which may have work of their own. */
  async end(timeout: number | undefined): Promise<void> {
    const ours = this.occupied.map(({ pools }) => pools.end())
    const theirs = [...new Set([...this.borrowed, ...this.nodes.map(({ spec }) => spec.endpoint)])].map((endpoint) =>
      endpoint.end(timeout),
    )
    await Promise.all([...ours, ...theirs])
  }

  private add(spec: NodeSpec): Node {
    const base = spec.name ?? spec.endpoint.label
    let name = base
    for (let copy = 2; this.nodes.some((node) => node.name === name); copy++) name = `${base}#${copy}`
    const identity: Identity = {
      identification: () => this.connections.identification(node),
      onConnection: (row, processId) => this.connections.onConnection(node, row, processId),
    }
    const node: Node = new Node(
      name,
      spec,
      new NodePool(spec.endpoint, this.config.monitored ? identity : null),
      this.clock,
    )
    node.isDrained = this.drained.has(name)
    if (spec.endpoint.borrowedPool) this.borrowed.add(spec.endpoint)
    this.nodes = [...this.nodes, node]
    return node
  }
}
