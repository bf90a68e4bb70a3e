import { isDeepStrictEqual } from 'node:util'
import type { DriverOptions } from '../../base/options/node-list.js'
import { keepingAlive } from '../../base/time.js'
import type { Resolver } from '../../client/resolver.js'
import { copyOptions, resolveConfig } from './adapter/config.js'
import { reach } from './reachability.js'
import { createResolver, type ResolverSource } from './resolvers.js'

interface Shared {
  readonly identity: object
  /** The resolver reads these for each connection. */
  readonly options: DriverOptions
  readonly resolver: Resolver
  clients: number
}

/** One entry for each set of options that has an open client. */
const shared = new Set<Shared>()

/**
 * Clients with equal options share a resolver, and so its probes, connections and scopes: Sequelize makes its own pool of them.
 * It ends with the last of them.
 */
export class SharedSource implements ResolverSource {
  private entry: Shared | undefined
  private hasLoggedIn = false

  constructor(private readonly options: DriverOptions) {}

  acquire(): Resolver {
    this.entry ??= join(this.options)
    return this.entry.resolver
  }

  async connect(): Promise<void> {
    const resolver = this.acquire()
    await this.provePassword()
    await reach(resolver)
    // Another client may have brought its own meanwhile, and that may be the one that worked.
    await this.provePassword()
  }

  async release(): Promise<void> {
    const { entry } = this
    if (entry === undefined || --entry.clients > 0) return
    shared.delete(entry)
    await entry.resolver.lifecycle.end(0)
  }

  /** Passwords may differ, as IAM tokens do. A client with a new one logs in with it, and then everyone uses that. */
  private async provePassword(): Promise<void> {
    const { options } = this.entry as Shared
    const { password } = this.options
    if (this.hasLoggedIn || password === options.password) return
    const connection = resolveConfig(this.options).model.endpoint.openControlConnection()
    await keepingAlive(connection.run('')).finally(() => connection.close())
    this.hasLoggedIn = true
    options.password = password
  }
}

function join(given: DriverOptions): Shared {
  // Parsers are each client's own, and Sequelize makes new ones for each.
  const { types, password, ...rest } = given
  const identity = { rest, login: resolveConfig(rest).model.endpoint.settings() }
  let entry = [...shared].find((each) => isDeepStrictEqual(each.identity, identity))
  if (entry === undefined) {
    const options = copyOptions(given)
    entry = { identity, options, resolver: createResolver(options, { max: Number.POSITIVE_INFINITY }), clients: 0 }
    shared.add(entry)
  }
  entry.clients++
  return entry
}
