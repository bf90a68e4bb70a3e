import { ignore } from '../../../base/errors.js'
import type { TypeSources } from '../adapter.js'
import type { Settings } from '../internals.js'

type Learn = (type: { oid: number; typarray: number }) => void

const USERS_ARRAY_TYPES = 'select oid, typarray from pg_catalog.pg_type where typarray >= 16384'

const sources = new WeakMap<Settings, TypeSources>()
const asking = new WeakSet<Settings>()

export function shareTypes(settings: Settings, from: TypeSources): void {
  sources.set(settings, from)
}

/**
 * A pool learns of array types only as a connection opens, and a standby may not have replayed the newest by then.
 * This wraps the rows of that query: the driver goes through them with the function that adds a type to its pool.
 */
export function sharing(rows: unknown[], settings: Settings): { forEach(learn: Learn): void } {
  return {
    forEach(learn) {
      for (const row of rows) learn(row as Parameters<Learn>[0])
      const from = sources.get(settings)
      // There are none with `fetch_types: false`, or under a transform that renames their columns.
      if (!from || Object.keys(settings.shared.typeArrayMap ?? {}).length < 2) return
      exchange(settings, from)
      if (asking.has(settings)) return
      asking.add(settings)
      from
        .askPrimary(USERS_ARRAY_TYPES)
        .then((types) => {
          for (const [oid, typarray] of types) learn({ oid: Number(oid), typarray: Number(typarray) })
          exchange(settings, from)
        }, ignore)
        .finally(() => asking.delete(settings))
    },
  }
}

function exchange(settings: Settings, from: TypeSources): void {
  for (const peer of from.peers()) copyTypes(peer, settings)
  for (const peer of from.peers()) copyTypes(settings, peer)
}

function copyTypes(from: Settings, to: Settings): void {
  const known = to.shared.typeArrayMap ?? {}
  for (const [oid, array] of Object.entries(from.shared.typeArrayMap ?? {})) {
    if (!(array >= 16384) || (to.parsers[array] && to.serializers[array])) continue
    known[oid] = array
    to.parsers[array] = from.parsers[array]
    to.serializers[array] = from.serializers[array]
  }
}
