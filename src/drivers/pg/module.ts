import { ResolverError } from '../../base/errors.js'
import { invalidOption } from '../../base/options/schema.js'
import { copyOptions, readConfig, unconnected } from './adapter/config.js'
import { checkDriver, type PgModule } from './adapter/internals.js'
import { asStockClass, clientClassOn } from './client.js'
import { poolClassOn } from './pool.js'
import type { Client, Pool, PoolConfig, ResolverOptions } from './types.js'

type Unchanged = 'Connection' | 'DatabaseError' | 'Query' | 'Result' | 'TypeOverrides' | 'defaults' | 'types'

/** What `postgres-resolver/pg` exports, and what `withOptions` returns. */
export interface Module extends Pick<PgModule, Unchanged | 'escapeIdentifier' | 'escapeLiteral'> {
  readonly Pool: typeof Pool
  readonly Client: typeof Client
  /** There are no native bindings, so a library that prefers them stays with this module. */
  readonly native: null
  readonly ResolverError: typeof ResolverError
  /**
   * A module like this one whose pools and clients have these options, unless they are given their own.
   *
   * @example
   * new Sequelize(primaryUrl, { dialectModule: pg.withOptions({ replicas: [replicaUrl] }) })
   */
  withOptions(options: PoolConfig): Module
}

type Classes = Pick<Module, 'Pool' | 'Client'>

/**
 * Builds our classes on one copy of pg, whose members are read now, so the caller may go on to replace them.
 * `optionsFor` gives the options that a pool or a client has unless its own configuration states them.
 */
export function createModule(pg: PgModule, optionsFor?: (config: PoolConfig) => ResolverOptions | undefined): Module {
  const driver = { ...pg }
  checkDriver(driver, unconnected)
  const complete = (config: object | string | undefined): object => {
    const own = copyOptions(config)
    return withDefaults(own, optionsFor?.(own) ?? {})
  }
  const Client = clientClassOn(driver, driver.Client, complete)
  return moduleOf(driver, { Client, Pool: poolClassOn(driver, Client, complete) })
}

function moduleOf(driver: PgModule, classes: Classes): Module {
  const withOptions = (options: PoolConfig): Module => {
    if (typeof options !== 'object' || options === null || Array.isArray(options))
      throw invalidOption('withOptions takes an object, such as { replicas: [url] }.')
    readConfig(driver, options)
    return moduleOf(driver, subclassesWith(classes, copyOptions(options)))
  }
  return { ...driver, ...classes, native: null, ResolverError, withOptions }
}

function subclassesWith(base: Classes, defaults: object): Classes {
  class Client extends base.Client {
    constructor(config?: object | string) {
      super(withDefaults(copyOptions(config), defaults))
    }
  }
  class Pool extends base.Pool {
    constructor(config?: PoolConfig, PooledClient: PgModule['Client'] = Client) {
      super(withDefaults(copyOptions(config), defaults), PooledClient)
    }
  }
  return { Client: asStockClass(Client), Pool }
}

/** Libraries pass undefined for what they were not told. */
function withDefaults(config: object, defaults: object): object {
  const stated = Object.entries(config).filter(([key, value]) => value !== undefined || !(key in defaults))
  return { ...defaults, ...Object.fromEntries(stated) }
}
