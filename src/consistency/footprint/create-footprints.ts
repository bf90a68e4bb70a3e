import type { Routing, RoutingInputs } from '../../routing/create-routing.js'
import type { OperationTime } from '../session.js'
import { Footprints } from './footprints.js'
import { PendingWrites } from './pending-writes.js'
import { Plans } from './plans.js'

/** Wires up what tells which reads and writes are related. `pending` is null where every write counts as related. */
export function createFootprints(
  { policy, cluster, router, catalog, overrides }: RoutingInputs & Routing,
  provenTick: () => number,
): { footprints: Footprints; plans: Plans; pending: PendingWrites<OperationTime> | null } {
  const isRelated = cluster.isMonitored && policy.wait_for === 'related'
  const plans = new Plans(router, catalog.schema, overrides)
  const pending = isRelated ? new PendingWrites<OperationTime>(plans, catalog.schema, provenTick) : null
  return { footprints: new Footprints(isRelated), plans, pending }
}
