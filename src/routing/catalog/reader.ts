import type { ControlConnection } from '../../base/driver/port.js'
import { codeOf } from '../../base/errors.js'
import { clearTimeout, later, runningTime } from '../../base/time.js'
import type { Cluster } from '../../cluster/cluster.js'
import type { Node } from '../../cluster/node.js'

const MAX_ATTEMPTS = 3
/** A replica that is further behind than this many seconds would tell of DDL too late. */
const MAX_CHECK_LAG = 1
/** No read waits this long for definitions or a check, so a large schema may take its time. */
const BACKGROUND_TIMEOUT = 30_000

/**
 * What is asked decides which node may answer.
 * - `routing`: the primary, and any standby while the primary is away.
 * - `definitions`: the same, but only a standby that has replayed this client's own DDL.
 * - `check`: a replica that is nearly current, since a change that it shows is then read from the primary.
 * - `sequences`: only the primary, because a standby's sequences run ahead.
 */
export type Purpose = 'routing' | 'definitions' | 'check' | 'sequences'

/** Runs the catalog's queries on the control connection of a suitable node. */
export class CatalogReader {
  private lastDdlTick = 0
  /** Spreads a fleet's checks over the replicas, and keeps each process on one, where its statement is prepared. */
  private readonly offset = Math.random()

  constructor(
    private readonly cluster: Cluster,
    private readonly routingTimeout: number,
  ) {}

  noteDdl(tick: number = ++this.cluster.tick): void {
    this.lastDdlTick = Math.max(this.lastDdlTick, tick)
  }

  /** Null where no suitable node is up. Rejects with the last error where none would answer. */
  async read<T>(purpose: Purpose, ask: (control: ControlConnection) => Promise<T>): Promise<T | null> {
    const timeout = Math.max(this.routingTimeout, purpose === 'routing' ? 0 : BACKGROUND_TIMEOUT)
    const failed = new Set<Node>()
    let failure: { error: unknown } | null = null
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const node = this.nodesFor(purpose).find((node) => !failed.has(node))
      if (!node?.control) break
      try {
        return await withTimeout(ask(node.control), timeout, node)
      } catch (error) {
        // An old connection may have been ended while idle, or a pooler may have lost a prepared statement. Neither is
        // the node's fault, and neither happens twice.
        if (failure || codeOf(error) === 'CONNECT_TIMEOUT') failed.add(node)
        failure = { error }
      }
    }
    if (failure) throw failure.error
    return null
  }

  /** In order of preference. */
  private nodesFor(purpose: Purpose): readonly Node[] {
    const { writers, readers } = this.cluster
    const standbys = readers.filter(({ serverType }) => serverType !== 'logical')
    if (purpose === 'sequences') return writers
    if (purpose === 'routing') return [...writers, ...standbys]
    if (purpose === 'definitions')
      return [...writers, ...standbys.filter(({ replay }) => replay.provenTick >= this.lastDdlTick)]
    const current = standbys.filter(({ lag }) => lag !== null && lag <= MAX_CHECK_LAG)
    const chosen = current[Math.floor(this.offset * current.length)]
    return [...(chosen ? [chosen] : []), ...writers, ...standbys]
  }
}

/** Time in which the process stood still does not count. */
function withTimeout<T>(answer: Promise<T>, timeout: number, node: Node): Promise<T> {
  const due = runningTime() + timeout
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
