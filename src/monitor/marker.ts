import { randomInt } from 'node:crypto'
import type { ControlConnection } from '../driver/port.js'

const RANDOM_TRANSACTIONS = 16
/** The server forgets old transactions in the end, so an old marker is replaced. */
export const MARKER_LIFETIME = 3_600_000

/**
 * Shows whether a standby follows the primary. An ordinary role cannot see which timeline a standby is replaying,
 * and positions do not compare across timelines. So the primary commits or aborts a few empty transactions at random,
 * and only a standby that replays its WAL reports the same outcomes for their ids.
 */
export interface Marker {
  readonly ids: readonly bigint[]
  readonly commits: readonly boolean[]
}

export async function writeMarker(primary: ControlConnection): Promise<Marker> {
  // The last commit gets the whole marker flushed, and one sure abort sets it apart from ordinary traffic.
  const commits = [false, ...Array.from({ length: RANDOM_TRANSACTIONS }, () => randomInt(2) === 1), true]
  const statements = commits.map(
    (commit) => `begin; select pg_catalog.txid_current(); ${commit ? 'commit' : 'rollback'}`,
  )
  try {
    const rows = await primary.run(statements.join('; '))
    return { ids: rows.map(([id]) => BigInt(id ?? 0)), commits }
  } catch (error) {
    await primary.run('rollback')
    throw error
  }
}

export async function hasReplayed(standby: ControlConnection, { ids, commits }: Marker): Promise<boolean> {
  const rows = await standby.run(
    `select case when id < pg_catalog.txid_snapshot_xmax(pg_catalog.txid_current_snapshot()) then pg_catalog.txid_status(id) end
    from pg_catalog.unnest($1::text::bigint[]) with ordinality as marker (id, place) order by place`,
    [`{${ids.join(',')}}`],
  )
  return commits.every((commit, index) => rows[index]?.[0] === (commit ? 'committed' : 'aborted'))
}
