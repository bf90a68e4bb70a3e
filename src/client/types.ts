import type { NodeView } from '../base/options/types.js'
import type { ClusterStatus, EventName, Listener } from '../base/telemetry/events.js'
import type { OffloadReport } from '../base/telemetry/read-report.js'
import type { Criterion } from '../cluster/status.js'
import type { FootprintSummary } from '../consistency/footprint/explain.js'

export interface Route {
  target: 'primary' | 'replica'
  /** In words, with the function or relation that decided. */
  reason: string
  /** Under `wait_for: 'related'`, the tables and key columns that decide which reads wait for which writes. */
  footprint?: FootprintSummary
}

export interface SessionOptions {
  /** A token from `sql.token()`. An absent one is no constraint. */
  after?: string | null | undefined
}

export interface WaitOptions {
  /** In seconds. Defaults to `failover_timeout`. */
  timeout?: number | undefined
  signal?: AbortSignal | undefined
}

/**
 * `sql.cluster`: the nodes, their health and their events.
 *
 * @example
 * sql.cluster.on('failover', ({ from, to }) => console.warn(`writes moved from ${from} to ${to}`))
 */
export interface ClusterView<Client = unknown> {
  /** What is known now. It counts as use of the client, and starts the probes, unless `wake` is false. */
  status(options?: { wake?: boolean }): ClusterStatus
  /** Where reads have run, what keeps some on the primary, and how many would move at `offload: 1`. */
  report(): OffloadReport
  /** Probes every node now, and waits up to `health.timeout` for a silent one. */
  ping(): Promise<ClusterStatus>
  /**
   * Whether this process has a node for reads (the default), or for writes. A replica that is down or silent neither
   * delays nor changes the answer while another node can serve.
   *
   * @example
   * app.get('/ready', async (_, response) => response.sendStatus((await sql.cluster.canServe()) ? 200 : 503))
   */
  canServe(work?: 'reads' | 'writes'): Promise<boolean>
  /**
   * Gives a replica no new reads, and resolves once its work in flight has ended. Other processes are not affected.
   *
   * @example
   * await sql.cluster.drain('replica-1')
   * // Restart the server, and then:
   * sql.cluster.restore('replica-1')
   */
  drain(name: string): Promise<void>
  /** Undoes `drain`. */
  restore(name: string): void
  /** One node that is known to meet the criterion now. */
  pick(criterion: Criterion): NodeView<Client> | undefined
  nodes(criterion?: Criterion): NodeView<Client>[]
  /** Rejects with NO_PRIMARY or NO_REPLICA when the time is up. */
  waitFor(criterion: Criterion, options?: WaitOptions): Promise<NodeView<Client>>
  on<Name extends EventName>(name: Name, listener: Listener<Name>): this
  off<Name extends EventName>(name: Name, listener: Listener<Name>): this
}
