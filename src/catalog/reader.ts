import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { ControlConnection } from '../driver/port.js'
import { ignore } from '../errors.js'
import { later } from '../time.js'

const MAX_ATTEMPTS = 3

/** Reads the catalog on a connection of its own: the primary's while it is up, else a standby's. */
export class CatalogReader {
  private open: { node: Node; control: ControlConnection } | null = null

  constructor(
    private readonly cluster: Cluster,
    private readonly timeout: number,
  ) {
    cluster.onChange(() => this.open?.node.health === 'down' && this.close())
  }

  /** One call at a time. Null where no node is up. Rejects with the last error where none would answer. */
  async read<T>(ask: (control: ControlConnection) => Promise<T>): Promise<T | null> {
    const failed = new Set<Node>()
    let failure: { error: unknown } | null = null
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const { writers, readers } = this.cluster
      const node = [...writers, ...readers].find((node) => node.serverType !== 'logical' && !failed.has(node))
      if (node === undefined) break
      const previous = this.open?.control
      const control = this.linkTo(node)
      const timedOut = node.spec.endpoint.connectionError('CONNECT_TIMEOUT')
      const timer = later(this.timeout, () => control.close(timedOut))
      try {
        return await ask(control)
      } catch (error) {
        failure = { error }
        control.close()
        // An old connection may have been ended while idle, which is not the node's fault.
        if (control !== previous || error === timedOut) failed.add(node)
      } finally {
        clearTimeout(timer)
      }
    }
    if (failure) throw failure.error
    return null
  }

  /** Connects while the first probes are still running, which takes a handshake off the first read. */
  connectEarly(): void {
    const likely = this.cluster.nodes.find(({ role }) => role === 'primary')
    if (this.open === null && likely && !this.cluster.isSettled) this.linkTo(likely).run('').catch(ignore)
  }

  close(): void {
    this.open?.control.close()
    this.open = null
  }

  private linkTo(node: Node): ControlConnection {
    const { open } = this
    if (open?.node === node && !open.control.closed) return open.control
    this.close()
    this.open = { node, control: node.spec.endpoint.openControlConnection() }
    return this.open.control
  }
}
