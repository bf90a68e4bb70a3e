import type { TextRow } from '../../../base/driver/port.js'
import type { Settings } from '../internals.js'

/** A pooler makes up the process id that it gives a client, so the server's own differs. */
export const PROCESS_QUERY = 'select pg_catalog.pg_backend_pid()'

const withoutPooler = new WeakMap<Settings, boolean>()

/**
 * Whether the pool's connections are known to reach a server's own process. PgBouncer hands a server on at the answer to
 * one statement, even if part of the next has reached it. That part is then never answered.
 */
export const isDirect = (settings: Settings): boolean => withoutPooler.get(settings) === true

/** `row` is a new connection's answer to `PROCESS_QUERY`. */
export function noteProcess(settings: Settings, row: TextRow | undefined, givenId: number | null): void {
  withoutPooler.set(settings, withoutPooler.get(settings) !== false && Number(row?.[0]) === givenId)
}
