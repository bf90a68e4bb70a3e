import type { TypeSources } from '../adapter.js'
import type { Settings } from '../internals.js'

type Table = 'parsers' | 'serializers'

const FIRST_USER_OID = 16384

/** A pool that is being asked does not ask the others in turn. */
let isAsking = false

/** A pool looks the user's types up once, and may do so before another. What it lacks, it takes from the others. */
export function shareTypes(settings: Settings, from: TypeSources): void {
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
