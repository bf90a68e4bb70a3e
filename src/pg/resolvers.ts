import { isDeepStrictEqual } from 'node:util'
import { copyOptions, resolveConfig } from '../adapters/pg/config.js'
import type { Settings } from '../adapters/pg/login.js'
import { nodeViews } from '../api/node-view.js'
import { EVERYTHING } from '../footprint/footprints.js'
import { Resolver } from '../resolver.js'
import { createDriver } from './driver.js'
import { nodeClient } from './node-client.js'

/** Where a client gets its resolver. */
export interface ResolverSource {
  acquire(): Resolver
  release(): Promise<void>
}

export function createResolver(options: object, overrides?: Settings): Resolver {
  const config = resolveConfig(options, overrides)
  const viewOf = nodeViews((node) => nodeClient(resolver, node, options))
  const resolver: Resolver = new Resolver(createDriver(config.model.endpoint.limits), config, viewOf)
  return resolver
}

interface Shared {
  readonly identity: object
  readonly resolver: Resolver
  clients: number
}

/** One entry for each set of options that has an open client. */
const shared = new Set<Shared>()

/**
 * Clients with equal options share a resolver, so that one reads what another wrote: Sequelize makes its own pool of them.
 * It ends with the last of them.
 */
export function sharedSource(options: object): ResolverSource {
  let entry: Shared | undefined
  return {
    acquire() {
      entry ??= join(options)
      return entry.resolver
    },
    async release() {
      if (entry === undefined || --entry.clients > 0) return
      shared.delete(entry)
      await entry.resolver.lifecycle.end(0)
    },
  }
}

function join(options: object): Shared {
  // Parsers are each client's own, and Sequelize makes new ones for each.
  const { types, ...given } = copyOptions(options)
  const identity = { given, login: resolveConfig(given).model.endpoint.settings() }
  let entry = [...shared].find((each) => isDeepStrictEqual(each.identity, identity))
  if (entry === undefined) {
    entry = { identity, resolver: createResolver(options, { max: Number.POSITIVE_INFINITY }), clients: 0 }
    // A client that has just ended may have written.
    entry.resolver.writeLog.noteWrite(null, null, EVERYTHING)
    shared.add(entry)
  }
  entry.clients++
  return entry
}
