import { isDeepStrictEqual } from 'node:util'
import type { Driver, Limits } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { PRELOADED } from '../../base/options/node-list.js'
import { OPTION_NAMES } from '../../base/options/schema.js'
import { hostOf } from '../../client/host.js'
import { nodeViews } from '../../client/node-view.js'
import { submit } from '../../client/queries.js'
import { Resolver } from '../../client/resolver.js'
import type { Node } from '../../cluster/node.js'
import { currentFrame } from '../../execution/scope/scope.js'
import { register } from '../registry.js'
import { copyOptions, readConfig } from './adapter/config.js'
import { type QueryArguments, startQuery } from './adapter/create-query.js'
import { connectionError } from './adapter/errors.js'
import type { PgModule } from './adapter/internals.js'
import type { Settings } from './adapter/login.js'
import type { Caller } from './adapter/query.js'
import { TransactionClient } from './transaction-client.js'
import type { PoolConfig, Queryable } from './types.js'

/** The resolver of one pool, or of the clients that have equal options. Like pg, it reads the environment on first use. */
export class ResolverSource {
  /** Null until something needs it. With none of our options, only the members that pg lacks do. */
  created: Resolver | null = null
  private namedEndpoint: object | null = null
  private readonly hasOwnOptions: boolean

  /** The nodes read `options` and then `overrides` again for each connection. */
  constructor(
    readonly driver: PgModule,
    readonly options: PoolConfig,
    private readonly overrides: Settings,
  ) {
    const ours: object = Reflect.get(options, PRELOADED)?.() ?? options
    this.hasOwnOptions = OPTION_NAMES.some((name) => Reflect.get(ours, name) !== undefined)
  }

  /** Whether the clients can leave everything to pg. */
  get isPlain(): boolean {
    return this.created === null && !this.hasOwnOptions
  }

  get resolver(): Resolver {
    this.created ??= this.create()
    return this.created
  }

  /** The options from which the nodes' settings are worked out now. */
  get settings(): Settings {
    return { ...copyOptions(this.options), ...this.overrides }
  }

  /** Whether the node is the one that pg's own options name, so that a client as pg made it would reach it. */
  isNamed(node: Node): boolean {
    return node.spec.endpoint === this.namedEndpoint
  }

  /** Passwords may differ between clients, as IAM tokens do. Later logins use the latest that a server has accepted. */
  usePassword(password: Settings['password']): void {
    this.overrides.password = password
  }

  async end(): Promise<void> {
    await this.created?.lifecycle.end(0)
  }

  private create(): Resolver {
    const { driver, options } = this
    const config = readConfig(driver, options, this.overrides)
    const hasAddress = options.connectionString || options.host || options.port || !config.policy.nodes
    if (hasAddress && config.policy.primary === undefined) this.namedEndpoint = config.model.endpoint
    const viewOf = nodeViews((node) => this.clientOf(node))
    const resolver = new Resolver(portOf(config.model.endpoint.limits), config, viewOf)
    register(resolver)
    return resolver
  }

  /** What `node.sql` is: it runs each query on that node, with no client checked out. */
  private clientOf(node: Node): Queryable {
    const { driver, options } = this
    const caller = (): Caller => ({
      driver,
      types: options.types ?? driver.types,
      binary: false,
      queryTimeout: options.query_timeout ?? 0,
      statements: new Map(),
      onNotice: ignore,
      onAnswer: ignore,
    })
    const query = (...args: QueryArguments): unknown =>
      startQuery(caller(), currentFrame(), args, (started) => submit(hostOf(this.resolver), node, started))
    return { query } as Queryable
  }
}

function portOf(limits: Limits): Driver {
  return {
    limits,
    connectionError,
    // The wait that pg limits is the one for a client, which is over before a query is routed.
    queueLimit: () => null,
    createHandle: (receiver) => new TransactionClient((query) => receiver.submit(query)).asHandle(),
    lastCall: () => Promise.resolve(),
  }
}

interface Group {
  readonly identity: object
  readonly source: ResolverSource
  clients: number
}

/** One entry for each set of options that has an open client outside our pools. */
const groups = new Set<Group>()

/**
 * Clients with equal options share a resolver, and so its probes, replica connections and scopes: Sequelize makes its
 * own pool of them. `leave` ends the resolver with the last of them.
 */
export function joinGroup(driver: PgModule, options: PoolConfig): { source: ResolverSource; leave(): Promise<void> } {
  // Parsers are each client's own, and Sequelize makes new ones for each.
  const { types, password, ...rest } = options
  const identity = { Client: driver.Client, rest, login: readConfig(driver, rest).model.endpoint.settings() }
  const group = [...groups].find((each) => isDeepStrictEqual(each.identity, identity)) ?? {
    identity,
    source: new ResolverSource(driver, options, { max: Number.POSITIVE_INFINITY }),
    clients: 0,
  }
  groups.add(group)
  group.clients++
  const leave = async (): Promise<void> => {
    if (--group.clients > 0) return
    groups.delete(group)
    await group.source.end()
  }
  return { source: group.source, leave }
}
