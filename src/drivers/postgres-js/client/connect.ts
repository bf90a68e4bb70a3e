import { hostOf } from '../../../client/host.js'
import { nodeViews } from '../../../client/node-view.js'
import { Resolver } from '../../../client/resolver.js'
import { resolveConfig } from '../config.js'
import { PostgresJsDriver } from '../driver.js'
import { createClient, type SqlHost } from './client.js'
import type { ResolverSql } from './types.js'

/** Builds the client for one cluster. Nothing connects until it is used. */
export function connect(first: unknown, second: unknown): ResolverSql {
  const primary = () => resolver.cluster.nodes.find(({ role }) => role === 'primary')?.spec.endpoint
  const driver: PostgresJsDriver = new PostgresJsDriver(resolveConfig(first, second), primary)
  const viewOf = nodeViews((node) => createClient(host, node))
  const resolver: Resolver = new Resolver(driver, driver.config, viewOf)
  const host: SqlHost = { ...hostOf(resolver), template: driver.template }
  return createClient(host)
}
