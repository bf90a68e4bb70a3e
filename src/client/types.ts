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

export interface ClusterView<Client = unknown> {
  /** What is known now. It counts as use of the client, and starts the probes, unless `wake` is false. */
  status(options?: { wake?: boolean }): ClusterStatus
  /** Where reads have run, what keeps some on the primary, and how many would move at `offload: 1`. */
  report(): OffloadReport
  /** Probes every node now. */
  ping(): Promise<ClusterStatus>
  /** One node that is known to meet the criterion now. */
  pick(criterion: Criterion): NodeView<Client> | undefined
  nodes(criterion?: Criterion): NodeView<Client>[]
  /** Rejects with NO_PRIMARY or NO_REPLICA when the time is up. */
  waitFor(criterion: Criterion, options?: WaitOptions): Promise<NodeView<Client>>
  on<Name extends EventName>(name: Name, listener: Listener<Name>): this
  off<Name extends EventName>(name: Name, listener: Listener<Name>): this
}
