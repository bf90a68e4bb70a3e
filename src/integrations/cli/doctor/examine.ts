import { isServerError } from '../../../base/driver/faults.js'
import type { Endpoint, Pool } from '../../../base/driver/port.js'
import { codeOf, ignore } from '../../../base/errors.js'
import { clearTimeout, now, pause, setTimeout } from '../../../base/time.js'

/** Collects what `doctor` knows of a node. Every statement here is a SELECT from the catalog or a system function. */

const ANSWER_TIMEOUT = 5000
/** How long a standby gets to replay what the primary had flushed when the examination began. */
export const CATCH_UP_TIME = 2000
/** An address that picks one of two servers at random goes unnoticed once in 128 runs. */
const CONNECTIONS_SAMPLED = 8

/** The catalogs that routing reads. */
const CATALOGS = `attrdef attribute class collation constraint depend index inherits language namespace operator
  partitioned_table policy proc rewrite trigger type`.split(/\s+/)

/** Settings that change what a statement answers. */
export const ANSWER_SETTINGS = ['search_path', 'TimeZone', 'DateStyle', 'IntervalStyle', 'row_security'] as const

const setting = (name: string): string => `(select setting from pg_settings where name = '${name}')`

const FACTS = {
  isStandby: 'pg_is_in_recovery()',
  startTime: "date_part('epoch', pg_postmaster_start_time())",
  version: "split_part(current_setting('server_version'), ' ', 1)",
  systemId: '(pg_control_system()).system_identifier',
  database: 'current_database()',
  user: 'current_user',
  isSubscriber: `exists (select from pg_subscription s join pg_database d on d.oid = s.subdbid
    where d.datname = current_database())`,
  isStreaming: 'exists (select from pg_stat_wal_receiver)',
  isPaused: 'case when pg_is_in_recovery() then pg_is_wal_replay_paused() else false end',
  flushedLsn: "case when not pg_is_in_recovery() then pg_current_wal_flush_lsn() - '0/0' else 0 end",
  unreadableCatalogs: `(select coalesce(string_agg(name, ', '), '') from unnest('{${CATALOGS.map((name) => `pg_${name}`)}}'::text[]) name
    where not has_table_privilege('pg_catalog.' || name, 'select'))`,
  isReadOnly: "current_setting('default_transaction_read_only')",
  sendsFeedback: "current_setting('hot_standby_feedback')",
  cancelDelay: setting('max_standby_streaming_delay'),
  applyDelay: setting('recovery_min_apply_delay'),
  statementTimeout: setting('statement_timeout'),
  ...(Object.fromEntries(ANSWER_SETTINGS.map((name) => [name, `current_setting('${name}')`])) as Record<
    (typeof ANSWER_SETTINGS)[number],
    string
  >),
}

/** Values as the server prints them, such as `t`, `on` or a time in milliseconds. Null where it refused to answer. */
export type Facts = { readonly [Name in keyof typeof FACTS]: string | null }

export interface ReachedNode {
  readonly name: string
  readonly facts: Facts
  readonly isPooled: boolean
  /** The start times of the servers that new connections reached, which tell those servers apart. */
  readonly servers: ReadonlySet<string>
}

export interface UnreachedNode {
  readonly name: string
  readonly error: unknown
}

/** How a standby trails its primary. */
export interface Lag {
  readonly bytes: number
  /** The age of the last commit that the standby has replayed, or null where it has replayed none since its start. */
  readonly commitAgeSeconds: number | null
}

/** `onLogin` hears whether a pooler answered: a pooler makes up the process id that it gives at login. */
async function withConnection<T>(
  endpoint: Endpoint,
  use: (connection: Pool) => Promise<T>,
  onLogin: (isPooled: boolean) => void = ignore,
): Promise<T> {
  const pool = endpoint.openPool({
    identification: () => 'select pg_backend_pid()',
    onConnection: (row, processId) => onLogin(row !== null && processId !== null && Number(row[0]) !== processId),
    onUnreachable: ignore,
  })
  try {
    return await use(pool)
  } finally {
    await pool.end(true)
  }
}

async function select(connection: Pool, expressions: string, values?: string[]): Promise<(string | null)[]> {
  let timer: NodeJS.Timeout | undefined
  const timedOut = new Promise<never>((_, reject) => {
    const error = Object.assign(new Error(`no answer within ${ANSWER_TIMEOUT / 1000} s`), { code: 'ETIMEDOUT' })
    timer = setTimeout(() => reject(error), ANSWER_TIMEOUT)
  })
  const rows = await Promise.race([connection.run(`select ${expressions}`, values), timedOut]).finally(() =>
    clearTimeout(timer),
  )
  return rows[0] ?? []
}

/** Gives no values where the role lacks a right, or a hosted service lacks a function. */
function selectIfAllowed(connection: Pool, expressions: string, values?: string[]): Promise<(string | null)[]> {
  const isRefusal = (error: unknown): boolean => isServerError(error) && /^(0A|42|55|XX)/.test(codeOf(error) ?? '')
  return select(connection, expressions, values).catch((error) => (isRefusal(error) ? [] : Promise.reject(error)))
}

async function readFacts(connection: Pool): Promise<Facts> {
  // A failure of so plain a statement is the node's failure, and not a refusal of some function.
  await select(connection, '1')
  const expressions = Object.values(FACTS)
  // One statement is answered by one server, even behind a pooler.
  const values = await selectIfAllowed(connection, expressions.join(', '))
  if (values.length === 0)
    for (const expression of expressions) values.push((await selectIfAllowed(connection, expression))[0] ?? null)
  return Object.fromEntries(Object.keys(FACTS).map((name, index) => [name, values[index] ?? null])) as Facts
}

/** Where the address leads to several servers, the facts are those of a standby among them, if there is one. */
export async function examine(name: string, endpoint: Endpoint): Promise<ReachedNode | UnreachedNode> {
  let isPooled = false
  const sample = (): Promise<Facts> =>
    withConnection(endpoint, readFacts, (pooled) => {
      isPooled ||= pooled
    })
  try {
    const samples: [Facts, ...Facts[]] = [await sample()]
    while (samples.length < CONNECTIONS_SAMPLED) samples.push(await sample())
    const facts = samples.find(({ isStandby }) => isStandby === 't') ?? samples[0]
    return { name, facts, isPooled, servers: new Set(samples.flatMap(({ startTime }) => startTime ?? [])) }
  } catch (error) {
    return { name, error }
  }
}

const WAL_PAGE_SIZE = 8192

/** Resolves to null where the standby does not tell its position. */
export function measureLag(endpoint: Endpoint, primaryLsn: number): Promise<Lag | null> {
  const position = `case when pg_is_in_recovery() then pg_last_wal_replay_lsn() - '0/0' else pg_current_wal_lsn() - '0/0' end,
    pg_last_wal_receive_lsn() - '0/0', date_part('epoch', now() - pg_last_xact_replay_timestamp())`
  return withConnection(endpoint, async (connection) => {
    const deadline = now() + CATCH_UP_TIME
    for (;;) {
      const [replayed, received, commitAge] = await selectIfAllowed(connection, position)
      if (!replayed) return null
      const bytes = Math.max(0, primaryLsn - Number(replayed))
      const lag = { bytes, commitAgeSeconds: commitAge ? Number(commitAge) : null }
      if (bytes === 0) return lag
      if (now() > deadline) {
        // A quiet primary may flush up to a page's end, in the middle of a record that no standby can replay yet.
        const endsMidRecord =
          primaryLsn % WAL_PAGE_SIZE === 0 && Number(received) >= primaryLsn && bytes < WAL_PAGE_SIZE
        return endsMidRecord ? { ...lag, bytes: 0 } : lag
      }
      await pause(50)
    }
  })
}

/** Up to five of the tables and views that `primaryUser` may read and the node's own user may not. */
export async function findUnreadableTables(endpoint: Endpoint, primaryUser: string): Promise<string | null> {
  const unreadable = `string_agg(name, ', ') from (
    select oid::regclass::text as name from pg_class
    where relkind in ('r', 'p', 'v', 'm') and relnamespace not in ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
      and has_table_privilege($1::name, oid, 'select')
      and not (has_table_privilege(oid, 'select') and has_schema_privilege(relnamespace, 'usage'))
    order by 1 limit 5) tables`
  const [names] = await withConnection(endpoint, (connection) => selectIfAllowed(connection, unreadable, [primaryUser]))
  return names ?? null
}
