import { summarize } from '../../base/errors.js'
import { type DriverOptions, PRELOADED } from '../../base/options/node-list.js'
import type { PgModule } from '../../drivers/pg/adapter/internals.js'
import { createModule } from '../../drivers/pg/module.js'
import { connectWith } from '../../drivers/postgres-js/client/client.js'
import { install } from '../../drivers/postgres-js/config.js'
import { ORIGINAL, originalOf } from '../../drivers/registry.js'
import type { DriverListeners } from './hooks.js'

type PostgresJs = Parameters<typeof install>[0]

/** The oldest supported release, and the first major version that is not supported. */
const SUPPORTED = { pg: ['8.11.0', '9'], postgres: ['3.4.5', '5'] } as const

const compareVersions = new Intl.Collator('en', { numeric: true }).compare

/** Puts the resolver in the place of each copy of a driver. `summary` ends the line that reports it. */
export function takeOver(options: DriverOptions, summary: string, notify: (message: string) => void): DriverListeners {
  const preloaded = { [PRELOADED]: () => options }
  const replacements = new WeakMap<object, unknown>()

  function replace(name: keyof typeof SUPPORTED, version: string, driver: object, create: () => unknown): unknown {
    if (replacements.has(driver)) return replacements.get(driver)
    replacements.set(driver, undefined)
    try {
      const [oldest, tooNew] = SUPPORTED[name]
      if (compareVersions(version, oldest) < 0 || compareVersions(version, tooNew) >= 0)
        throw new Error(`the supported versions are from ${oldest} to before ${tooNew}`)
      replacements.set(driver, create())
      notify(`took over ${name} ${version}, ${summary}.`)
    } catch (error) {
      notify(`left ${name} ${version} untouched: ${summarize(error)}`)
    }
    return replacements.get(driver)
  }

  return {
    onPg: (pg, version) => replace('pg', version, pg, () => replacePgClasses(pg as PgModule, preloaded)),
    onPostgresJs(postgres, version) {
      const original = originalOf(postgres) as PostgresJs
      return replace('postgres', version, original, () => wrapPostgresJs(original, preloaded, notify)) ?? postgres
    },
  }
}

function replacePgClasses(pg: PgModule, preloaded: object): unknown {
  if (process.env.NODE_PG_FORCE_NATIVE) throw new Error('NODE_PG_FORCE_NATIVE is set')
  const original = { ...pg }
  const { Pool, Client } = createModule(original, (config) => {
    removeSecondTracer(Client, original.Client)
    removeSecondTracer(Pool, original.Pool)
    // A replication connection speaks another protocol.
    return (isReplication(config) ? { [PRELOADED]: () => ({}) } : preloaded) as object
  })
  Object.defineProperty(Object.assign(pg, { Pool, Client }), ORIGINAL, { value: original })
  return Client
}

const isReplication = (config: object): boolean =>
  Boolean(Reflect.get(config, 'replication')) || /[?&]replication=/.test(Reflect.get(config, 'connectionString') ?? '')

/**
 * OpenTelemetry wraps the methods of `pg/lib/client`, and then those of `pg.Client`, which it takes for the same class.
 * Ours calls the first, so each statement would get two spans. The marks are those of the `shimmer` package.
 */
function removeSecondTracer(ours: { prototype: object }, original: { prototype: object }): void {
  for (const method of ['query', 'connect']) {
    const [outer, inner] = [Reflect.get(ours.prototype, method), Reflect.get(original.prototype, method)]
    if (outer !== inner && outer?.__wrapped && inner?.__wrapped) outer.__unwrap?.()
  }
}

function wrapPostgresJs(original: PostgresJs, preloaded: object, notify: (message: string) => void): unknown {
  install(original)
  function Postgres(first?: unknown, second?: unknown): unknown {
    const isOptions = typeof first === 'object' && first !== null
    const options = { ...((isOptions ? first : second) as object), ...preloaded }
    try {
      if (!Object(Reflect.get(options, 'connection')).replication)
        return isOptions ? connectWith(original, options, undefined) : connectWith(original, first, options)
    } catch (error) {
      notify(`left a client of postgres untouched: ${summarize(error)}`)
    }
    return original(first as string, second as undefined)
  }
  return Object.defineProperty(Object.assign(Postgres, original), ORIGINAL, { value: original })
}
