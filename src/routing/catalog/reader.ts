import { isConnectionLoss } from '../../base/driver/faults.js'
import type { ControlConnection } from '../../base/driver/port.js'
import { codeOf } from '../../base/errors.js'
import { clearTimeout, later, runningTime } from '../../base/time.js'
import type { Cluster } from '../../cluster/cluster.js'
import type { Node } from '../../cluster/node.js'

const MAX_ATTEMPTS = 3

/** Reads the catalog on a control connection: the primary's while it is up, else a standby's. */
export class CatalogReader {
  constructor(
    private readonly cluster: Cluster,
    private readonly timeout: number,
  ) {}

  /** Null where no node is up. Rejects with the last error where none would answer. */
  async read<T>(ask: (control: ControlConnection) => Promise<T>): Promise<T | null> {
    const failed = new Set<Node>()
    let failure: { error: unknown } | null = null
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const { writers, readers } = this.cluster
      const node = [...writers, ...readers].find((node) => node.serverType !== 'logical' && !failed.has(node))
      if (!node?.control) break
      try {
        return await this.inTime(node, ask(node.control))
      } catch (error) {
        // An old connection may have been ended while idle, which is not the node's fault.
        if (failure || !isConnectionLoss(error) || codeOf(error) === 'CONNECT_TIMEOUT') failed.add(node)
        failure = { error }
      }
    }
    if (failure) throw failure.error
    return null
  }

  private inTime<T>(node: Node, answer: Promise<T>): Promise<T> {
    const due = runningTime() + this.timeout
    return new Promise((resolve, reject) => {
      let timer: NodeJS.Timeout
      const wait = (): void => {
        const left = due - runningTime()
        if (left > 0) timer = later(left, wait)
        else reject(node.spec.endpoint.connectionError('CONNECT_TIMEOUT'))
      }
      wait()
      void answer.then(resolve, reject).then(() => clearTimeout(timer))
    })
  }
}
