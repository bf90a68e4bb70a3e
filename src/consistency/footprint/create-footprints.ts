import { type Routing, type RoutingInputs, usesFootprints } from '../../routing/create-routing.js'
import type { OperationTime } from '../session.js'
import { Describer } from './describer.js'
import { Footprints } from './footprints.js'
import { PendingWrites } from './pending-writes.js'
import { Plans } from './plans.js'

export interface FootprintParts {
  readonly footprints: Footprints
  readonly plans: Plans
  /** Null where every write of this process counts as related to every read. */
  readonly pending: PendingWrites<OperationTime> | null
  /** Null where footprints are not in use. */
  readonly describer: Describer | null
}

/** Wires up what tells which reads and writes are related. */
export function createFootprints(
  { policy, cluster, router, statements, catalog, overrides }: RoutingInputs & Routing,
  provenTick: () => number,
): FootprintParts {
  const isRelated = cluster.isMonitored && policy.wait_for === 'related'
  const isEnabled = cluster.isMonitored && usesFootprints(policy)
  const plans = new Plans(router, statements, catalog, overrides)
  const pending = isRelated ? new PendingWrites<OperationTime>(plans, catalog, provenTick) : null
  const describer = isEnabled ? new Describer(plans, catalog, pending) : null
  return { footprints: new Footprints(isEnabled), plans, pending, describer }
}
