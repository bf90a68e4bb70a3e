import { ResolverError } from '../../base/errors.js'
import { invalidOption } from '../../base/options/schema.js'
import { hosts } from '../../client/host.js'
import type { Resolver } from '../../client/resolver.js'
import { enter } from '../../client/scopes.js'
import { createClient } from '../../drivers/postgres-js/client/client.js'
import type { NoTypes, ResolverSql } from '../../drivers/postgres-js/client/types.js'
import { checkFunction, checkOptions, type Rules } from '../../execution/scope/options.js'
import { extend } from '../../execution/scope/scope.js'
import { rendezvous, type ShardKey } from './hash.js'
import { ShardedHost } from './host.js'

export type { ShardKey }

export interface ShardingOptions<Name extends string, Types extends Record<string, unknown>, Key> {
  shards: Readonly<Record<Name, ResolverSql<Types>>>
  /** Defaults to a hash of the key that is the same in every process and release. */
  pick?: ((key: Key) => string | undefined) | undefined
}

export type ShardOutcome<T, Name extends string = string> = { shard: Name } & PromiseSettledResult<T>

export interface ShardedSql<
  Name extends string = string,
  Types extends Record<string, unknown> = NoTypes,
  Key = ShardKey,
> extends ResolverSql<Types> {
  /** Runs `fn` with every query on the key's shard. */
  withKey<T>(key: Key, fn: () => T): T
  /** Runs `fn` with every query on the named shard. */
  withShard<T>(name: Name, fn: () => T): T
  /** The named shard's own client. */
  shard(name: Name): ResolverSql<Types>
  /** Runs `fn` for every shard, four at a time by default. One shard's failure stops no other. */
  each<T>(
    fn: (sql: ResolverSql<Types>, name: Name) => T,
    options?: { concurrency?: number },
  ): Promise<ShardOutcome<Awaited<T>, Name>[]>
}

const DEFAULT_CONCURRENCY = 4

const RULES: Rules = {
  shards: [
    (value) => typeof value === 'object' && value !== null && !Array.isArray(value),
    'an object of clients by name',
  ],
  pick: [(value) => typeof value === 'function', 'a function'],
}
const EACH_RULES: Rules = {
  concurrency: [(value) => Number.isInteger(value) && (value as number) > 0, 'a whole number above 0'],
}

/**
 * Puts several clients behind one, which chooses a cluster for each query. No query or transaction spans shards.
 *
 * @example
 * const sql = sharded({ shards: { east: postgres(eastUrl), west: postgres(westUrl) } })
 * await sql.withKey(tenantId, () => sql`select * from invoices where tenant_id = ${tenantId}`)
 */
export function sharded<Name extends string, Types extends Record<string, unknown> = NoTypes, Key = ShardKey>(
  options: ShardingOptions<Name, Types, Key>,
): ShardedSql<Name, Types, Key> {
  checkOptions('sharded', options, RULES)
  const clients = new Map(Object.entries(options.shards ?? {}) as [Name, ResolverSql<Types>][])
  const resolvers = resolversOf(clients)
  const host = new ShardedHost(resolvers)
  const hash = rendezvous([...clients.keys()])

  function known(name: unknown): Name {
    if (clients.has(name as Name)) return name as Name
    // The error does not repeat the name, which may have come from a user's key.
    throw new ResolverError('NO_SHARD', `there is no such shard. The shards are ${[...clients.keys()].join(', ')}.`)
  }

  function nameFor(key: Key): Name {
    if (key === undefined || key === null) throw new ResolverError('NO_SHARD', 'withKey got no key.')
    if (options.pick) return known(options.pick(key))
    // Past 2^53 a number may not be the integer that was meant, and would land on another shard than its bigint.
    if ((typeof key === 'string' && key !== '') || typeof key === 'bigint' || Number.isSafeInteger(key))
      return known(hash(key as ShardKey))
    throw new ResolverError(
      'NO_SHARD',
      'a key must be a string that is not empty, a safe integer or a bigint, unless you give a pick function.',
    )
  }

  const within = <T>(member: string, choose: () => Name, fn: () => T): T =>
    enter(member, fn, (outer) => extend(outer, host, resolvers.get(choose())))
  const shard = (name: Name): ResolverSql<Types> => clients.get(known(name)) as ResolverSql<Types>

  const members: Pick<ShardedSql<Name, Types, Key>, 'withKey' | 'withShard' | 'shard' | 'each'> = {
    shard,
    withKey: (key, fn) => within('sql.withKey', () => nameFor(key), fn),
    withShard: (name, fn) => within('sql.withShard', () => known(name), fn),
    async each<T>(fn: (sql: ResolverSql<Types>, name: Name) => T, settings: { concurrency?: number } = {}) {
      checkFunction('sql.each', fn)
      checkOptions('sql.each', settings, EACH_RULES)
      const outcomes: ShardOutcome<Awaited<T>, Name>[] = []
      const remaining = [...clients.keys()].entries()
      const work = async (): Promise<void> => {
        for (const [index, name] of remaining) {
          const [outcome] = await Promise.allSettled([
            within(
              'sql.each',
              () => name,
              async () => await fn(shard(name), name),
            ),
          ])
          outcomes[index] = { shard: name, ...(outcome as PromiseSettledResult<Awaited<T>>) }
        }
      }
      await Promise.all(
        Array.from({ length: Math.min(settings.concurrency ?? DEFAULT_CONCURRENCY, clients.size) }, work),
      )
      return outcomes
    },
  }
  return Object.assign(createClient(host) as unknown as ResolverSql<Types>, members)
}

function resolversOf(clients: ReadonlyMap<string, object>): Map<string, Resolver> {
  if (clients.size === 0) throw invalidOption('shards must name at least one client.')
  const resolvers = new Map<string, Resolver>()
  for (const [name, client] of clients) {
    const host = hosts.get(client)
    const resolver = host instanceof ShardedHost || typeof client !== 'function' ? undefined : host?.resolvers[0]
    if (!resolver) throw invalidOption(`shards.${name} must be a client made by postgres-resolver's postgres().`)
    resolvers.set(name, resolver)
  }
  return resolvers
}

export default sharded
