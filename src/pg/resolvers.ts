import { resolveConfig } from '../adapters/pg/config.js'
import type { Settings } from '../adapters/pg/login.js'
import { nodeViews } from '../api/node-view.js'
import { Resolver } from '../resolver.js'
import { createDriver } from './driver.js'
import { nodeClient } from './node-client.js'

/** Where a client gets its resolver. */
export interface ResolverSource {
  acquire(): Resolver
  /** Rejects where the client cannot connect. */
  connect(): Promise<void>
  release(): Promise<void>
}

export function createResolver(options: object, overrides?: Settings): Resolver {
  const config = resolveConfig(options, overrides)
  const viewOf = nodeViews((node) => nodeClient(resolver, node, options))
  const resolver: Resolver = new Resolver(createDriver(config.model.endpoint.limits), config, viewOf)
  return resolver
}
