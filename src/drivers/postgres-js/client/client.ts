import type postgres from 'postgres'
import type { Endpoint } from '../../../base/driver/port.js'
import { clusterViewOf } from '../../../client/cluster-view.js'
import { type Host, hostOf, hosts } from '../../../client/host.js'
import { sharedMembers } from '../../../client/members.js'
import { nodeViews } from '../../../client/node-view.js'
import { submit } from '../../../client/queries.js'
import { Resolver } from '../../../client/resolver.js'
import type { Target } from '../../../execution/dispatch/target.js'
import { currentFrame } from '../../../execution/scope/scope.js'
import { register } from '../../registry.js'
import { readConfig } from '../config.js'
import { PostgresJsDriver } from '../driver.js'
import type { Feed, FeedKind } from '../feed.js'
import { adapterOf } from '../installation.js'
import { createSurface } from '../surface.js'
import type { TemplateClient } from '../template-client.js'
import { driverOf } from './driver-of.js'
import { feedsOf } from './feeds.js'
import { begin, largeObject, reserve } from './leases.js'
import { prepareStatement } from './prepared.js'
import type { ResolverSql } from './types.js'

/** Members that are the same on every driver client. */
const CONSTANTS = ['CLOSE', 'END', 'PostgresError']

export interface SqlHost extends Host {
  readonly template: TemplateClient
}

/** Builds the client for one cluster, on the given copy of postgres.js. Nothing connects until the client is used. */
export function connectWith(copy: typeof postgres, first: unknown, second: unknown): ResolverSql {
  const primary = () => resolver.cluster.nodes.find(({ role }) => role === 'primary')?.spec.endpoint
  const isStandby = (endpoint: Endpoint): boolean =>
    resolver.cluster.nodes.some((node) => node.spec.endpoint === endpoint && node.description?.standby)
  const driver: PostgresJsDriver = new PostgresJsDriver(readConfig(copy, first, second), primary, isStandby)
  const viewOf = nodeViews((node) => createClient(host, node))
  const resolver: Resolver = new Resolver(driver, driver.config, viewOf)
  const host: SqlHost = { ...hostOf(resolver), template: driver.template }
  register(resolver)
  return createClient(host)
}

/** A whole client. `sql.primary`, `sql.replica` and a node's client differ from `sql` only in their `fixed` target. */
export function createClient(
  host: SqlHost,
  fixed: Target = 'auto',
  family = new Map<Target, ResolverSql>(),
): ResolverSql {
  const { template, resolvers } = host
  const surface = createSurface(template, {
    capture: currentFrame,
    submit: (query) => submit(host, fixed, query),
  })
  const client = surface as unknown as ResolverSql
  const resolver = (): Resolver => host.resolverFor(currentFrame())
  const drivers = () => resolvers.flatMap((each) => driverOf(each).clients)
  const feed =
    (kind: FeedKind) =>
    async (...args: unknown[]): Promise<Feed> =>
      feedsOf(resolver(), kind).add(args)
  const end = async (options?: { timeout?: number | null }): Promise<void> => {
    await Promise.all(resolvers.map((each) => each.lifecycle.end(options?.timeout ?? undefined)))
  }

  for (const name of CONSTANTS) surface[name] = template.handle[name]
  Object.assign(surface, {
    options: template.options,
    begin: (...args: unknown[]) => begin(host, fixed, args),
    reserve: () => reserve(host, fixed),
    largeObject: (...args: unknown[]) => largeObject(host, fixed, args),
    listen: feed('listen'),
    subscribe: feed('subscribe'),
    close: async () =>
      void (await Promise.all(drivers().map((driver) => (driver as unknown as { close(): Promise<void> }).close()))),
    end,
    prepareStatement: (text: string) => prepareStatement(host, client, text),
    ...sharedMembers(host, fixed),
  })
  adapterOf(template.settings).disposable(surface, end, false)

  const sibling = (target: Target): ResolverSql => family.get(target) ?? createClient(host, target, family)
  const getters: Record<string, () => unknown> = {
    parameters: () => template.parameters,
    primary: () => sibling('primary'),
    replica: () => sibling('replica'),
    cluster: () => clusterViewOf(resolver()),
  }
  if ('stats' in template.handle)
    getters.stats = () => sum([template.handle, ...drivers()].map(({ stats }) => stats as Record<string, number>))
  for (const [name, get] of Object.entries(getters))
    Object.defineProperty(surface, name, { get, enumerable: name in template.handle, configurable: true })

  family.set(fixed, client)
  hosts.set(client, host)
  return client
}

function sum(records: readonly Record<string, number>[]): Record<string, number> {
  const keys = Object.keys(records[0] ?? {})
  return Object.fromEntries(keys.map((key) => [key, records.reduce((total, record) => total + (record[key] ?? 0), 0)]))
}
