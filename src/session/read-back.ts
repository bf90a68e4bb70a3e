import type { TextRow } from '../base/driver/port.js'
import { type Assignment, reading, Settings } from '../sql/settings.js'

/** Runs a statement of ours in the session. */
export type Ask = (text: string) => Promise<TextRow[]>

/**
 * Rows of (kind, name) for whatever code has left in a session. `pg_settings` lacks the role, the session's user and
 * every custom setting. A pooler sets the two names that are left out.
 */
const SURVEY = `
select 'setting', name from pg_catalog.pg_settings
where source = 'session' and setting is distinct from reset_val and name not in ('application_name', 'client_encoding')
union all
select 'setting', 'role' where pg_catalog.current_setting('role') <> 'none'
union all
select 'user', session_user::text from pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())
where pg_catalog.pg_get_userbyid(usesysid) <> session_user
union all
select 'temporary', relname::text from pg_catalog.pg_class
where pg_catalog.pg_my_temp_schema() <> 0 and relnamespace = pg_catalog.pg_my_temp_schema() and relkind in ('r', 'p', 'v', 'S')`

/** A lone read does not depend on these settings, or a replica cannot be given them. */
const NOT_CARRIED = /^transaction_|^(seed|session_authorization|idle_session_timeout|temp_buffers)$/

export interface Survey {
  readonly settingNames: string[]
  readonly temporaryTables: string[]
  /** After SET SESSION AUTHORIZATION. */
  readonly isOtherUser: boolean
}

/** Finds what a session holds without knowing the names. The server lists all its settings for that, in about 1 ms. */
export async function survey(ask: Ask): Promise<Survey> {
  const rows = await ask(SURVEY)
  const namesOf = (kind: string): string[] => rows.filter((row) => row[0] === kind).map((row) => row[1] ?? '')
  return {
    settingNames: namesOf('setting'),
    temporaryTables: namesOf('temporary'),
    isOtherUser: namesOf('user').length > 0,
  }
}

/** The present values of some settings, in the order of their names, and the transaction's isolation level. */
export async function readSettings(
  ask: Ask,
  names: Iterable<string>,
): Promise<{ settings: Settings | null; isolation: string | null }> {
  const carried = [...names].filter((name) => !NOT_CARRIED.test(name))
  const [row = []] = await ask(reading([...carried, 'transaction_isolation']))
  const assignments = carried.map((name, index): Assignment => [name, row[index] ?? null])
  return { settings: Settings.of(null, assignments), isolation: row.at(-1) ?? null }
}
