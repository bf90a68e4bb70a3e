import { isConnectionLoss, isServerError } from '../driver/faults.js'
import type { ControlConnection } from '../driver/port.js'
import type { CheckResult, HealthCheck, NodeView, Role } from '../options/types.js'
import type { ProbeResult, ServerDescription } from '../topology/description.js'

const IN_RECOVERY = 'pg_catalog.pg_is_in_recovery()'
export const INSTANCE = "pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())"
export const REPLAYED = 'pg_catalog.pg_last_wal_replay_lsn()'
export const INSERTED = 'pg_catalog.pg_current_wal_insert_lsn()'
export const FLUSHED = 'pg_catalog.pg_current_wal_flush_lsn()'

/** What a probe asks besides the role. An ordinary role may ask all of it, though hosted services refuse parts. */
const QUESTIONS = [
  INSTANCE,
  '(pg_catalog.pg_control_system()).system_identifier',
  `case when ${IN_RECOVERY}
    then greatest((pg_catalog.pg_control_checkpoint()).timeline_id, (pg_catalog.pg_control_recovery()).min_recovery_end_timeline)
    else ('x' || left(pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_lsn()), 8))::bit(32)::int end`,
  `exists (select from pg_catalog.pg_subscription s join pg_catalog.pg_database d on d.oid = s.subdbid
    where d.datname = pg_catalog.current_database())`,
  `case when ${IN_RECOVERY} then ${REPLAYED} else ${INSERTED} end`,
  `case when not ${IN_RECOVERY} then ${FLUSHED} end`,
  "pg_catalog.current_setting('wal_block_size')",
  "pg_catalog.pg_size_bytes(pg_catalog.current_setting('wal_segment_size'))",
  // A standby that has replayed no commit since it started has none that is younger than itself.
  `pg_catalog.date_part('epoch', pg_catalog.now()
    - coalesce(pg_catalog.pg_last_xact_replay_timestamp(), pg_catalog.pg_postmaster_start_time())) * 1000`,
]

const probeText = (questions: readonly string[]): string => `select ${[IN_RECOVERY, ...questions].join(', ')}`
const FULL_PROBE = probeText(QUESTIONS)
const reducedProbes = new WeakMap<ControlConnection, string>()

export const NOTHING_KNOWN = {
  systemId: null,
  timeline: null,
  instance: null,
  subscriber: false,
  hasLsns: false,
  assumed: false,
}

export function resultWithout(description: ServerDescription, lag: number | null = null): ProbeResult {
  return { description, lsn: null, flushed: null, geometry: null, commitAge: null, lag }
}

/** `16/B374D848` as a number of bytes. That is exact up to 8 PiB of WAL. */
export function parseLsn(text: string | null | undefined): number | null {
  const slash = text?.indexOf('/') ?? -1
  if (!text || slash < 0) return null
  return Number.parseInt(text.slice(0, slash), 16) * 2 ** 32 + Number.parseInt(text.slice(slash + 1), 16)
}

export async function probe(control: ControlConnection): Promise<ProbeResult> {
  const [row = []] = await control.run(reducedProbes.get(control) ?? FULL_PROBE).catch(async (error) => {
    if (!isRefusal(error)) throw error
    const text = probeText(await Promise.all(QUESTIONS.map((question) => ifAnswered(control, question))))
    reducedProbes.set(control, text)
    return control.run(text)
  })
  const [
    recovery,
    instance = null,
    systemId = null,
    timeline,
    subscriber,
    positionText,
    flushedText,
    pageSize,
    segmentSize,
    commitAge,
  ] = row
  const standby = recovery === 't'
  const lsn = parseLsn(positionText)
  const flushed = parseLsn(flushedText)
  const geometry = pageSize && segmentSize ? { pageSize: Number(pageSize), segmentSize: Number(segmentSize) } : null
  const hasLsns = [instance, systemId, timeline, lsn, geometry, standby || flushed].every(Boolean)
  return {
    description: {
      standby,
      systemId,
      instance,
      timeline: Number(timeline) || null,
      subscriber: subscriber === 't',
      hasLsns,
      assumed: false,
    },
    lsn,
    flushed,
    geometry,
    commitAge: commitAge ? Number(commitAge) : null,
    lag: null,
  }
}

async function ifAnswered(control: ControlConnection, question: string): Promise<string> {
  try {
    await control.run(`select ${question}`)
    return question
  } catch (error) {
    if (isRefusal(error)) return 'null'
    throw error
  }
}

/** A lasting no, unlike a time-out, a conflict or a shortage. */
function isRefusal(error: unknown): boolean {
  return isServerError(error) && !isConnectionLoss(error) && !/^(40|53|57)/.test(error.code)
}

/** The user's own probe. The role is the one it returns, else the server's answer, else the configured one. */
export async function probeWith(
  check: HealthCheck,
  control: ControlConnection,
  node: NodeView,
  declared: Role,
): Promise<ProbeResult> {
  const result = await check(control.client, node)
  if (result === false) throw new Error('health.check returned false')
  const { role, lag } = Object(result) as CheckResult
  const isStated = role === 'primary' || role === 'replica'
  const standby = isStated ? role === 'replica' : await isInRecovery(control, declared)
  return resultWithout({ ...NOTHING_KNOWN, standby }, typeof lag === 'number' ? lag * 1000 : null)
}

async function isInRecovery(control: ControlConnection, declared: Role): Promise<boolean> {
  try {
    return (await control.run(probeText([])))[0]?.[0] === 't'
  } catch (error) {
    if (!isRefusal(error) || declared === 'unknown') throw error
    return declared === 'replica'
  }
}
