import { LsnPoller } from '../cluster/wal/lsn-poller.js'
import type { Routing, RoutingInputs } from '../routing/create-routing.js'
import { ClientWrites, provenTickOf } from './client-writes.js'
import { EarlierCommits } from './earlier-commits.js'
import { createFootprints } from './footprint/create-footprints.js'
import type { Footprints } from './footprint/footprints.js'
import type { Plans } from './footprint/plans.js'
import { Freshness } from './freshness.js'
import { CLIENT_START } from './session.js'
import { SharedLog } from './shared-log/shared-log.js'
import { WriteLog } from './write-log.js'

export interface ConsistencyParts {
  readonly poller: LsnPoller
  readonly freshness: Freshness
  readonly footprints: Footprints
  readonly plans: Plans
  readonly writeLog: WriteLog
}

/** Wires up what tells a read which writes it must see, and whether a replica has them. */
export function createConsistency(parts: RoutingInputs & Routing): ConsistencyParts {
  const { cluster, monitor, policy, telemetry } = parts
  cluster.tick = CLIENT_START.tick
  const earlier = new EarlierCommits(cluster)
  const poller = new LsnPoller(cluster, (node, error) => monitor.suspect(node, error))
  const { footprints, plans, pending, describer } = createFootprints(parts, () => provenTickOf(cluster))
  const freshness = new Freshness(cluster, poller, earlier, policy)
  const clientWrites = new ClientWrites(cluster, poller, earlier, pending)
  const sharedLog =
    policy.write_log && describer ? new SharedLog(policy.write_log, cluster, describer, telemetry) : null
  if (sharedLog) telemetry.writeLogStatus = () => ({ ...sharedLog.status })
  const writeLog = new WriteLog({ cluster, poller, freshness, clientWrites, describer, sharedLog })
  return { poller, freshness, footprints, plans, writeLog }
}
