import { randomInt } from 'node:crypto'
import type { QueryTarget } from '../../base/driver/port.js'
import { QUESTIONS, XMAX } from './questions.js'

const RANDOM_TRANSACTIONS = 16
export const MARKER_TRANSACTIONS = RANDOM_TRANSACTIONS + 2
/** A marker is replaced after this long: servers forget old transactions, and an unseen crash may have lost them. */
export const MARKER_LIFETIME = 600_000

/**
 * Shows whether a standby follows the primary. An ordinary role cannot see which timeline a standby is replaying, a
 * fork may have the same one, and LSNs do not compare across histories. So the primary commits or aborts a few empty
 * transactions at random, and only a standby that replays its WAL reports the same outcomes for their ids.
 */
export interface Marker {
  /** An expression: null on a server that has not got so far, and then whether it has the same outcomes. */
  readonly test: string
}

/** Null where another server than `instance` answered. */
export async function writeMarker(primary: QueryTarget, instance: string | null): Promise<Marker | null> {
  // The last commit gets the whole marker flushed, and one sure abort sets it apart from ordinary traffic.
  const commits = [false, ...Array.from({ length: RANDOM_TRANSACTIONS }, () => randomInt(2) === 1), true]
  const select = `select pg_catalog.txid_current(), ${instance === null ? 'null' : QUESTIONS.instance}`
  const rows = await primary
    .run(commits.map((commit) => `begin; ${select}; ${commit ? 'commit' : 'rollback'}`).join('; '))
    .catch(async (error: unknown) => {
      await primary.run('rollback')
      throw error
    })
  if (rows.some((row) => row[1] !== instance)) return null
  const ids = rows.map(([id]) => BigInt(id ?? 0))
  const outcomes = commits.map(
    (commit, index) => `pg_catalog.txid_status(${ids[index]}) = '${commit ? 'committed' : 'aborted'}'`,
  )
  return { test: `case when ${XMAX} > ${ids.at(-1)} then ${outcomes.join(' and ')} end` }
}
