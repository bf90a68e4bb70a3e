import { nodeViews } from '../../client/node-view.js'
import { Resolver } from '../../client/resolver.js'
import { resolveConfig } from './adapter/config.js'
import type { Settings } from './adapter/login.js'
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
