import type pg from 'pg'
import type { TextRow } from '../../../base/driver/port.js'

const UNPARSED = { getTypeParser: () => (text: string) => text } as unknown as pg.CustomTypesConfig

/** A statement of our own, whose rows no parser of the user's sees. */
export function ownQuery(text: string, values: string[] = []): pg.QueryArrayConfig {
  return { text, values, rowMode: 'array', types: UNPARSED }
}

export function rowsOf(result: pg.QueryArrayResult | pg.QueryArrayResult[]): TextRow[] {
  return Array.isArray(result) ? result.flatMap(({ rows }) => rows) : result.rows
}
