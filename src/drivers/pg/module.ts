import pg from 'pg'
import { ResolverError } from '../../base/errors.js'
import { invalidOption } from '../../base/options/schema.js'
import { copyOptions, resolveConfig } from './adapter/config.js'
import { Client } from './client.js'
import { Pool } from './pool.js'
import type { ClientConfig, PoolConfig } from './types.js'

type Unchanged = 'Connection' | 'DatabaseError' | 'Query' | 'Result' | 'TypeOverrides' | 'defaults' | 'types'

export interface Module extends Pick<typeof pg, Unchanged | 'escapeIdentifier' | 'escapeLiteral'> {
  readonly Pool: typeof Pool
  readonly Client: typeof Client
  /** There are no native bindings, so a library that prefers them stays with this module. */
  readonly native: null
  readonly ResolverError: typeof ResolverError
  /** A module like this one whose pools and clients have these options, unless they are given their own. */
  withOptions(options: PoolConfig): Module
}

export function createModule(classes: Pick<Module, 'Pool' | 'Client'>): Module {
  const withOptions = (options: PoolConfig): Module => createModule(withDefaults(classes, options))
  return { ...pg, ...classes, native: null, ResolverError, withOptions }
}

function withDefaults(base: Pick<Module, 'Pool' | 'Client'>, options: PoolConfig): Pick<Module, 'Pool' | 'Client'> {
  if (typeof options !== 'object' || options === null || Array.isArray(options))
    throw invalidOption('withOptions takes an object, such as { replicas: [url] }.')
  const defaults = copyOptions(options)
  resolveConfig(defaults)
  // Libraries pass undefined for what they were not told.
  const merged = (config: object | string | undefined): object => {
    const stated = Object.entries(copyOptions(config)).filter(
      ([key, value]) => value !== undefined || !(key in defaults),
    )
    return { ...defaults, ...Object.fromEntries(stated) }
  }
  return {
    Pool: class Pool extends base.Pool {
      constructor(config?: PoolConfig) {
        super(merged(config))
      }
    },
    Client: class Client extends base.Client {
      constructor(config?: string | ClientConfig) {
        super(merged(config))
      }
    },
  }
}

export const plainModule: Module = createModule({ Pool, Client })
