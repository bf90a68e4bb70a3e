import type { Policy } from '../base/options/schema.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Monitor } from '../cluster/monitor/monitor.js'
import { Catalog } from './catalog/catalog.js'
import { CatalogReader } from './catalog/reader.js'
import { createOverrides, type Overrides } from './overrides.js'
import { type PrimaryState, Router } from './router.js'
import { Statements } from './statement-cache.js'

export interface RoutingInputs {
  readonly policy: Policy
  readonly telemetry: Telemetry
  readonly cluster: Cluster
  readonly monitor: Monitor
  /** Resolves when enough nodes have answered to act on. */
  readonly whenSettled: () => Promise<void>
}

export interface Routing {
  readonly statements: Statements
  readonly catalog: Catalog
  readonly overrides: Overrides
  readonly router: Router
  /** Once this has resolved, no parser is imported and nothing of routing's runs. Never rejects. */
  close(): Promise<void>
}

export const usesFootprints = (policy: Policy): boolean => policy.wait_for === 'related' || Boolean(policy.write_log)

/** Wires up what decides whether a statement may use a replica. */
export function createRouting<State extends PrimaryState>(
  { policy, telemetry, cluster, whenSettled }: RoutingInputs,
  createState: (catalog: Catalog) => State,
): Routing & { readonly state: State } {
  const statements = new Statements(usesFootprints(policy))
  const overrides = createOverrides(policy)
  const catalog = new Catalog(new CatalogReader(cluster, policy.health.timeout * 1000), overrides, telemetry)
  cluster.onChange(() => catalog.noteClusterChange())
  const state = createState(catalog)
  const router = new Router(policy, statements, catalog, state, telemetry, whenSettled)
  const close = (): Promise<void> => {
    catalog.close()
    return router.close()
  }
  return { statements, catalog, overrides, state, router, close }
}
