import type { ControlConnection } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { Name } from '../../sql/name.js'

/** The pieces of SQL that the catalog's queries share. */

/** Past this many tables under one name, partitions included, nothing is said of the name. */
export const MAX_TABLES = 2000

/** Objects from this id on were made after initdb. */
export const FIRST_USER_OID = 16384

export const WANTED_COLUMNS = 'id int, kind text, schema name, name name'

export const wantedJson = (names: readonly Name[]): string => JSON.stringify(names.map((name, id) => ({ id, ...name })))

/** The names in the first parameter, as rows. */
export const WANTED = `wanted as (select * from json_to_recordset($1::text::json) as w (${WANTED_COLUMNS}))`

export const schemaOf = (namespace: string): string => `(select nspname from pg_namespace where oid = ${namespace})`

/** The relations that each wanted name may mean, under any search path. */
export const MEANT = `meant as (
  select w.id, c.oid from wanted w, lateral (
    select oid from pg_class
    where relname = w.name and relkind in ('r', 'p', 'v', 'm', 'f', 'S') and (w.schema is null or ${schemaOf('relnamespace')} = w.schema)
    limit ${MAX_TABLES + 1}
  ) c
)`

/** The planner overrates a recursive query, and would compile it, scan whole catalogs or clear a huge hash table. */
const OPENING =
  'begin isolation level read committed read only; set local jit = off; set local enable_seqscan = off; set local work_mem = 512'

/** Takes a single round trip. `send` must send all its statements before it first waits, so that no other comes between them. */
export async function inCatalogTransaction<T>(control: ControlConnection, send: () => Promise<T>): Promise<T> {
  const [, answer] = await Promise.all([control.run(OPENING), send(), control.run('rollback').catch(ignore)])
  return answer
}
