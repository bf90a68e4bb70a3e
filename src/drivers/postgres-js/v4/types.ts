import type { TypeSources } from '../adapter.js'
import type { Settings } from '../internals.js'

type Table = 'parsers' | 'serializers'

const FIRST_USER_OID = 16384
/**
 * name, text, macaddr, inet, cidr, char, varchar, time, interval, numeric and uuid. The driver has no entry for a
 * type that it leaves as text, and looks for one for each column of an unprepared query. An entry for int8 would stop it
 * from fetching arrays of those in binary.
 */
const OFTEN_LEFT_AS_TEXT = [19, 25, 829, 869, 650, 1042, 1043, 1083, 1186, 1700, 2950]

/** A pool that is being asked does not ask the others in turn. */
let isAsking = false

/** A pool looks the user's types up once, and may do so before another. What it lacks, it takes from the others. */
export function shareTypes(settings: Settings, from: TypeSources): void {
  // With an entry, the look-up ends before the proxy below.
  for (const oid of OFTEN_LEFT_AS_TEXT) Reflect.set(settings.parsers, oid, settings.parsers[oid])
  for (const table of ['parsers', 'serializers'] as const) {
    const get = (_: object, oid: string | symbol): unknown =>
      typeof oid === 'string' && Number(oid) >= FIRST_USER_OID && !isAsking ? ask(from, table, oid) : undefined
    Object.setPrototypeOf(settings[table], new Proxy({}, { get, has: (_, oid) => get(_, oid) !== undefined }))
  }
}

function ask(from: TypeSources, table: Table, oid: string): unknown {
  isAsking = true
  try {
    return from.peers().find(({ parsers }) => !(parsers[oid] as { identity?: true }).identity)?.[table][oid]
  } finally {
    isAsking = false
  }
}
