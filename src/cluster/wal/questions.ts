import { isConnectionLoss, isServerError } from '../../base/driver/faults.js'
import type { TextRow } from '../../base/driver/port.js'

/**
 * What replication's progress is measured in: LSNs, or transaction ids where a server refuses the WAL functions.
 * Both only rise within one history, and whatever is called an LSN in this folder may be either.
 */
export type Unit = 'lsn' | 'xid'

const IN_RECOVERY = 'pg_catalog.pg_is_in_recovery()'
const XMIN = 'pg_catalog.txid_snapshot_xmin(pg_catalog.txid_current_snapshot())'
export const XMAX = 'pg_catalog.txid_snapshot_xmax(pg_catalog.txid_current_snapshot())'

/** All that we ask a server about itself. An ordinary role may ask all of it, though hosted services refuse parts. */
export const QUESTIONS = {
  standby: IN_RECOVERY,
  instance: "pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())",
  database: 'pg_catalog.current_database()',
  processId: 'pg_catalog.pg_backend_pid()',
  systemId: '(pg_catalog.pg_control_system()).system_identifier',
  walTimeline: `case when not ${IN_RECOVERY}
    then ('x' || left(pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_lsn()), 8))::bit(32)::int end`,
  controlTimeline:
    'greatest((pg_catalog.pg_control_checkpoint()).timeline_id, (pg_catalog.pg_control_recovery()).min_recovery_end_timeline)',
  subscriber: `exists (select from pg_catalog.pg_subscription s join pg_catalog.pg_database d on d.oid = s.subdbid
    where d.datname = pg_catalog.current_database())`,
  pageSize: "pg_catalog.current_setting('wal_block_size')",
  segmentSize: "pg_catalog.pg_size_bytes(pg_catalog.current_setting('wal_segment_size'))",
  // A standby that has replayed no commit since it started has none that is younger than itself.
  commitAge: `pg_catalog.date_part('epoch', pg_catalog.now()
    - coalesce(pg_catalog.pg_last_xact_replay_timestamp(), pg_catalog.pg_postmaster_start_time())) * 1000`,
  // On a promoted server this stays where it left its primary's history.
  replayedLsn: 'pg_catalog.pg_last_wal_replay_lsn()',
  insertedLsn: 'pg_catalog.pg_current_wal_insert_lsn()',
  flushedLsn: 'pg_catalog.pg_current_wal_flush_lsn()',
  // `age` counts up to the next id to be given out, so this takes none and writes nothing.
  nextXid: `${XMAX} + pg_catalog.age((${XMAX} % 4294967296)::text::xid)`,
  // A standby has every commit from before id N was given out once all lower ids have ended there, or N or a later one
  // has: the record of that end lies after those commits in the WAL.
  endedXid: `greatest(${XMIN}, ${XMAX} - 1)`,
  // Only whether it is refused matters.
  xidStatus: 'pg_catalog.txid_status(3)',
} as const

export type Question = keyof typeof QUESTIONS

/** Null where the server would not say. */
export type Answers = { readonly [Name in Question]?: string | null }

/** The questions that give a primary's end of WAL, how much of it standbys can get, and how far a standby is. */
export const PROGRESS = {
  lsn: { inserted: 'insertedLsn', flushed: 'flushedLsn', replayed: 'replayedLsn' },
  xid: { inserted: 'nextXid', flushed: 'endedXid', replayed: 'endedXid' },
} as const satisfies Record<Unit, Record<string, Question>>

/** What tells one server from another, and one history from another. */
export const IDENTITY: readonly Question[] = ['standby', 'instance', 'systemId', 'walTimeline', 'controlTimeline']

export const NONE_REFUSED: ReadonlySet<Question> = new Set()

/** A question's SQL in a form that runs on a primary and on a standby. */
function inAnyRole(question: Question): string {
  const failsInRecovery = question === 'insertedLsn' || question === 'flushedLsn'
  return failsInRecovery ? `case when not ${IN_RECOVERY} then ${QUESTIONS[question]} end` : QUESTIONS[question]
}

export function selectOf(questions: readonly Question[], refused: ReadonlySet<Question>): string {
  return `select ${questions.map((question) => (refused.has(question) ? 'null' : inAnyRole(question))).join(', ')}`
}

/** Whether the server will keep refusing the statement, unlike after a time-out, a conflict or a shortage. */
export function isRefusal(error: unknown): boolean {
  return isServerError(error) && !isConnectionLoss(error) && !/^(25|40|53|57)/.test(error.code)
}

export function answersIn(row: TextRow, questions: readonly Question[]): Answers {
  const answers: { [Name in Question]?: string | null } = {}
  for (const [index, question] of questions.entries()) answers[question] = row[index] ?? null
  return answers
}

/** A transaction id, or an LSN such as `16/B374D848` as a number of bytes. That is exact up to 8 PiB of WAL. */
export function parseProgress(text: string | null | undefined): number | null {
  if (!text) return null
  const slash = text.indexOf('/')
  if (slash < 0) return Number(text)
  return Number.parseInt(text.slice(0, slash), 16) * 2 ** 32 + Number.parseInt(text.slice(slash + 1), 16)
}
