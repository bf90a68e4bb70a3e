import type { ControlConnection } from '../../base/driver/port.js'
import { distinctNames, keyOf, type Name } from '../../sql/name.js'
import { askAbout, FIRST_USER_OID, MEANT, schemaOf, WANTED } from './fragments.js'

/** Stands for the casts, domains and operators that any statement may use without naming them. */
export const IMPLICIT_NAME: Name = { kind: 'operator', schema: null, name: '' }

/** A digest of the catalog rows behind a name, which changes with any DDL that could change what is known of the name. */
export interface Stamp {
  readonly digest: string
  /** How many tables the server had to visit, which is what a check costs. */
  readonly tables: number
}

/**
 * DDL gives each catalog row that it changes a new `xmin`, the same on the primary and on its standbys. A row of `pg_class`
 * counts by its content instead, since TRUNCATE rewrites that row too. Changing a default rewrites the column's row.
 * Every step goes through an index, and no user's table is locked.
 */
const STAMPS = `
with recursive ${WANTED}, ${MEANT}, family (id, oid) as (
  select id, oid from meant
  union all
  select f.id, i.inhrelid from family f, lateral (select inhrelid from pg_inherits where inhparent = f.oid offset 0) i
), ancestors (id, oid) as (
  select f.id, i.inhparent from family f, lateral (select inhparent from pg_inherits where inhrelid = f.oid offset 0) i
  union
  select a.id, i.inhparent from ancestors a, lateral (select inhparent from pg_inherits where inhrelid = a.oid offset 0) i
), versions (id, is_table, version) as (
  select f.id, true, hashtext(concat(c.oid, relname, relnamespace, relkind, relpersistence, relrowsecurity)) + (
    select coalesce(sum(xmin::text::int8
      + case when type >= ${FIRST_USER_OID} then (select xmin::text::int8 from pg_type where oid = type) else 0 end), 0)
    from (
      select xmin, atttypid from pg_attribute where attrelid = c.oid and attnum > 0
      union all select xmin, 0::oid from pg_index where relhasindex and indrelid = c.oid
      union all select xmin, 0::oid from pg_trigger where relhastriggers and tgrelid = c.oid
      union all select xmin, 0::oid from pg_rewrite where relhasrules and ev_class = c.oid
      union all select xmin, 0::oid from pg_policy where relrowsecurity and polrelid = c.oid
      union all select xmin, 0::oid from pg_constraint where relchecks > 0 and conrelid = c.oid
    ) parts (xmin, type))
  from family f, lateral (select * from pg_class where oid = f.oid offset 0) c
  union all
  select id, false, hashtext(concat(oid, (select relname from pg_class where oid = a.oid))) from ancestors a
  union all
  select w.id, false, xmin::text::int8 from wanted w, lateral (
    select xmin from pg_proc
    where w.kind = 'function' and proname = w.name and (w.schema is null or ${schemaOf('pronamespace')} = w.schema)
    union all
    select (select xmin from pg_proc where oid = oprcode) from pg_operator
    where w.kind = 'operator' and oprname = w.name and oid >= ${FIRST_USER_OID}
    union all select xmin from pg_proc where w.name = '' and oid >= ${FIRST_USER_OID}
    union all select xmin from pg_cast where w.name = '' and oid >= ${FIRST_USER_OID}
    union all select xmin from pg_operator where w.name = '' and oid >= ${FIRST_USER_OID}
    union all select xmin from pg_constraint where w.name = '' and conrelid = 0 and contypid >= ${FIRST_USER_OID}
  ) objects
)
select id, count(*) || ' ' || coalesce(sum(version), 0), count(*) filter (where is_table) from versions group by id`

/** Stamps by the keys of their names. The query is sent at once, so it vouches for any look-up that is sent after this call. */
export async function readStamps(control: ControlConnection, wanted: readonly Name[]): Promise<Map<string, Stamp>> {
  const names = distinctNames(wanted)
  if (names.length === 0) return new Map()
  const [rows = []] = await askAbout(control, names, [STAMPS])
  const stamps = new Map(names.map((name) => [keyOf(name), { digest: 'absent', tables: 0 }]))
  for (const [id, digest, tables] of rows)
    stamps.set(keyOf(names[Number(id)] as Name), { digest: digest ?? '', tables: Number(tables) })
  return stamps
}

/** Null unless every name has a stamp. */
export function joinStamps(names: readonly Name[], stamps: ReadonlyMap<string, Stamp>): string | null {
  const digests = names.map((name) => stamps.get(keyOf(name))?.digest)
  return digests.includes(undefined) ? null : digests.join()
}
