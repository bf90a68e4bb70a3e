import type {
  ConnectionErrorCode,
  Driver,
  Endpoint,
  Handle,
  Limits,
  Query,
  Receiver,
  WaitLimit,
} from '../../base/driver/port.js'
import type { Config, NodeSpec } from '../../base/options/config.js'
import type { TypeSources } from './adapter.js'
import type { NodeSettings, ResolvedOptions } from './config.js'
import { limitsOf, PostgresJsEndpoint } from './endpoint.js'
import { connectionError } from './errors.js'
import { adapterOf } from './installation.js'
import type { Client, Settings } from './internals.js'
import type { PostgresJsPool } from './pool.js'
import type { Submission } from './submission.js'
import { createSurface } from './surface.js'
import { TemplateClient } from './template-client.js'

/** postgres.js behind the port, for one client. */
export class PostgresJsDriver implements Driver {
  readonly config: Config
  readonly limits: Limits
  readonly template: TemplateClient
  private readonly pools = new Map<PostgresJsPool, PostgresJsEndpoint>()

  constructor(
    { nodes, discover, template, ...config }: ResolvedOptions,
    private readonly primary: () => Endpoint | undefined,
    private readonly isStandby: (endpoint: Endpoint) => boolean = () => false,
  ) {
    this.limits = limitsOf(template)
    this.template = new TemplateClient(template, { pools: () => this.poolSettings, parameters: () => this.parameters })
    const specsOf = (list: readonly NodeSettings[]): NodeSpec[] => list.map((node) => this.specOf(node))
    this.config = { ...config, nodes: specsOf(nodes), discover: discover && (() => discover().then(specsOf)) }
  }

  /** The driver's own clients behind the open pools. */
  get clients(): Client[] {
    return [...this.pools.keys()].map(({ client }) => client)
  }

  get poolSettings(): Settings[] {
    return [...this.pools.keys()].map(({ settings }) => settings)
  }

  connectionError(code: ConnectionErrorCode): Error {
    return connectionError(code, this.template.settings)
  }

  cutTransactionError(hasQueries: boolean): Error {
    return this.connectionError(adapterOf(this.template.settings).cutTransactionCode(hasQueries))
  }

  queueLimit(query: Query | null): WaitLimit | null {
    return query
      ? (query as Submission).waitLimit
      : adapterOf(this.template.settings).leaseLimit(this.template.settings)
  }

  createHandle(receiver: Receiver): Handle {
    return createSurface(this.template, receiver)
  }

  lastCall(): Promise<unknown> {
    return this.template.lastCall()
  }

  /** The server parameters that `sql.parameters` shows: the primary's, even if only replicas have had a query so far. */
  private get parameters(): Record<string, string> {
    const primary = this.primary() as PostgresJsEndpoint | undefined
    const sources = [
      ...[...this.pools].flatMap(([pool, endpoint]) => (endpoint === primary ? [pool.settings] : [])),
      ...(primary?.control ? [primary.control] : []),
      ...this.poolSettings,
    ]
    return (
      sources.find(({ parameters }) => 'server_version' in parameters)?.parameters ?? this.template.settings.parameters
    )
  }

  /** Where a pool may learn type ids from. A standby shares the primary's ids, and a logical replica does not. */
  private typeSourcesOf(pool: PostgresJsPool, endpoint: PostgresJsEndpoint): TypeSources {
    const isPhysical = ([{ settings }, owner]: [PostgresJsPool, PostgresJsEndpoint]): boolean =>
      owner === this.primary() || settings.parameters.in_hot_standby === 'on' || this.isStandby(owner)
    return {
      peers: () =>
        isPhysical([pool, endpoint])
          ? [...this.pools].flatMap((entry) => (entry[0] !== pool && isPhysical(entry) ? [entry[0].settings] : []))
          : [],
      askPrimary: async (text) => {
        const primary = this.primary() as PostgresJsEndpoint | undefined
        if (!primary?.control || primary === endpoint) return []
        return isPhysical([pool, endpoint]) || (await isUnreportedStandby(pool)) ? primary.control.run(text) : []
      },
    }
  }

  private specOf(node: NodeSettings): NodeSpec {
    const { key, name, declared, weight, balanced } = node
    const endpoint = new PostgresJsEndpoint(node, (pool, owner) => {
      this.template.adopt(pool.settings)
      this.pools.set(pool, owner)
      if (this.config.monitored && !pool.isBorrowed)
        adapterOf(pool.settings).shareTypes(pool.settings, this.typeSourcesOf(pool, owner))
      pool.onEnded = () => this.pools.delete(pool)
    })
    return { key, name, declared, weight, balanced, endpoint }
  }
}

/** PostgreSQL 13 does not report `in_hot_standby`, and a pool's first connection may open before any probe has answered. */
async function isUnreportedStandby(pool: PostgresJsPool): Promise<boolean> {
  if ('in_hot_standby' in pool.settings.parameters) return false
  return (await pool.run('select pg_catalog.pg_is_in_recovery()'))[0]?.[0] === 't'
}
