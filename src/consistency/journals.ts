import type { Changes } from './footprint/footprint.js'

/**
 * What the clients in one process tell each other. Other copies and later versions of this package read and write these
 * very objects, so they are plain data, and a change of their meaning takes a new key.
 */
const KEY = Symbol.for('postgres-resolver.journals.v2')

/** The journals of this many clients that have ended or were collected are kept. */
const MAX_CLOSED = 100

/** An LSN on a primary. It is null where the client went by transaction ids. */
export interface Covered {
  readonly primary: string | null
  readonly lsn: number | null
}

/** One client's writes. It does not keep the client alive. */
export interface Journal {
  /** The servers that the client has known, by what they are and by address. */
  servers: readonly string[]
  count: number
  /** When the last write ended, by `performance.now()`. */
  at: number
  /** How many of the writes have been worked out, and the latest of those. */
  settled: number
  recent: Changes[]
  /** How many of those may have run DDL. */
  ddlCount: number
  /** Null once the client has ended. */
  owner: WeakRef<{ settle(): unknown }> | null
  endedAt: number
  /** After that, where its writes end. Null where it could not ask its primary. */
  covered: Covered | null
}

export interface Registry {
  /** Changes with any journal, so that one comparison shows that there is nothing new. */
  version: number
  readonly journals: Set<Journal>
}

export function sharedRegistry(): Registry {
  const holder = globalThis as { [KEY]?: Registry }
  holder[KEY] ??= { version: 0, journals: new Set() }
  return holder[KEY]
}

export function openJournal({ journals }: Registry, owner: { settle(): unknown }): Journal {
  const closed = [...journals].filter((journal) => journal.owner?.deref() === undefined)
  closed.sort((left, right) => right.at - left.at)
  for (const journal of closed) journal.recent = []
  for (const journal of closed.slice(MAX_CLOSED)) journals.delete(journal)
  const journal: Journal = {
    servers: [],
    count: 0,
    at: 0,
    settled: 0,
    recent: [],
    ddlCount: 0,
    owner: new WeakRef(owner),
    endedAt: Number.POSITIVE_INFINITY,
    covered: null,
  }
  journals.add(journal)
  return journal
}
