import { Buffer } from 'node:buffer'
import type { ControlConnection, TextRow } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { Name } from '../../sql/name.js'

/** The pieces of SQL that the catalog's queries share. */

/** Past this many tables under one name, partitions included, nothing is said of the name. */
export const MAX_TABLES = 2000

/** Objects from this id on were made after initdb. */
export const FIRST_USER_OID = 16384

/**
 * The names travel in a setting, so that a query has no parameters and the server plans it once: planning costs five
 * times as much as running. Base64 keeps a user's text out of our SQL.
 */
const NAMES_SETTING = 'postgres_resolver.names'

/** The names that are asked about, as rows whose `id` is the name's index. */
export const WANTED = `wanted as (
  select * from json_to_recordset(convert_from(decode(current_setting('${NAMES_SETTING}'), 'base64'), 'UTF8')::json)
    as w (id int, kind text, schema name, name name)
)`

export const schemaOf = (namespace: string): string => `(select nspname from pg_namespace where oid = ${namespace})`

/** The relations that each wanted name may mean, under any search path. */
export const MEANT = `meant as (
  select w.id, c.oid from wanted w, lateral (
    select oid from pg_class
    where w.kind = 'relation' and relname = w.name and relkind in ('r', 'p', 'v', 'm', 'f', 'S') and (w.schema is null or ${schemaOf('relnamespace')} = w.schema)
    limit ${MAX_TABLES + 1}
  ) c
)`

/** The planner overrates a recursive query, and would compile it, scan whole catalogs or clear a huge hash table. */
const OPENING =
  'begin isolation level read committed read only; set local jit = off; set local enable_seqscan = off; set local work_mem = 512'

/** Runs queries about some names in one round trip, and gives the rows of each. All are sent before this returns. */
export async function askAbout(
  control: ControlConnection,
  names: readonly Name[],
  queries: readonly string[],
): Promise<TextRow[][]> {
  const encoded = Buffer.from(JSON.stringify(names.map((name, id) => ({ id, ...name })))).toString('base64')
  const [, answers] = await Promise.all([
    control.run(`${OPENING}; set local ${NAMES_SETTING} = '${encoded}'`),
    Promise.all(queries.map((query) => control.runOften(query))),
    control.run('rollback').catch(ignore),
  ])
  return answers
}
