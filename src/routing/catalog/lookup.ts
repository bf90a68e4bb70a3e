import type { ControlConnection, TextRow } from '../../base/driver/port.js'
import type { Name } from '../../sql/facts.js'
import { type CatalogObject, MAX_MEANINGS, type Trait } from '../objects.js'
import { askAbout, FIRST_USER_OID, WANTED } from './fragments.js'

/** Of the plain tables of one name, which are all alike to routing, this many are listed. The search path's come first. */
const MAX_PLAIN = 100
/** With more names than this, one is likely to be a view, so the shorter query is not tried first. */
const FEW_NAMES = 2

/** A call of `set_config` whose last argument is `false`, with brackets two deep in the others. */
const SETS_STATE = 'set_config[[:space:]]*[(]([^()]|[(]([^()]|[(][^()]*[)])*[)])*,[[:space:]]*false[[:space:]]*[)]'

/** A standby refuses a write in a function that is declared stable, but it grants an advisory lock. */
const ADVISORY_LOCK = 'pg_(try_)?advisory_(xact_)?(un)?lock'

/** What each name may mean. */
const MEANINGS = `
with recursive ${WANTED}, reached (id, is_function, oid, is_named) as (
  select w.id, w.kind <> 'relation', m.oid, w.kind <> 'operator'
  from wanted w, lateral (
    select oid from (
      select m.oid, m.is_plain,
        row_number() over (partition by m.is_plain order by n.nspname = any (current_schemas(true)) desc, m.oid) as rank
      from (
        select oid, relnamespace, relkind = 'r' and relpersistence = 'p' and not relrowsecurity and not relhassubclass from pg_class
        where w.kind = 'relation' and relname = w.name and relkind in ('r', 'p', 'v', 'm', 'f', 'S') and relpersistence <> 't'
        union all
        select oid, pronamespace, false from pg_proc where w.kind = 'function' and proname = w.name
        union all
        select oprcode::oid, oprnamespace, false from pg_operator where w.kind = 'operator' and oprname = w.name and oid >= ${FIRST_USER_OID}
      ) m (oid, namespace, is_plain), lateral (select nspname from pg_namespace where oid = m.namespace offset 0) n
      where w.schema is null or n.nspname = w.schema
    ) m where rank <= case when is_plain then ${MAX_PLAIN} else ${MAX_MEANINGS} end
  ) m`

/**
 * Adds all that those objects reach, through indexes only.
 *
 * Views, policies, default arguments and SQL-standard bodies are read from their stored trees, which name everything by
 * id. `pg_depend` omits built-in functions, and `pg_get_viewdef` would wait for locks on the tables. `prosqlbody` is
 * taken through JSON because PostgreSQL 13 lacks the column.
 */
const REACH = `
  union
  select r.id, e.is_function, e.oid, false
  from reached r, lateral (
    select found[1] <> 'relid', found[2]::oid
    from (
      select ev_action::text from pg_rewrite
      where not r.is_function and ev_class = r.oid and ev_type = '1' and (select relkind from pg_class where oid = r.oid) = 'v'
      union all
      select polqual::text from pg_policy
      where not r.is_function and polrelid = r.oid and polcmd in ('r', '*') and (select relrowsecurity from pg_class where oid = r.oid)
      union all
      select concat(proargdefaults, to_jsonb(p) ->> 'prosqlbody') from pg_proc p
      where r.is_function and p.oid = r.oid and r.oid >= ${FIRST_USER_OID} and provolatile <> 'v'
    ) t (tree), regexp_matches(tree collate "C", ' :(relid|funcid|opfuncid|aggfnoid|winfnoid) ([0-9]+)', 'g') found
    union all
    select false, inhrelid from pg_inherits
    where not r.is_function and inhparent = r.oid
      and (select relkind <> 'r' or relpersistence = 'u' or relhassubclass from pg_class where oid = inhrelid)
    union all
    select true, unnest(array[aggtransfn::oid, aggfinalfn::oid]) from pg_aggregate
    where r.is_function and aggfnoid = r.oid and r.oid >= ${FIRST_USER_OID}
  ) e (is_function, oid)`

const DESCRIBE = `
)
select r.id, r.is_function, r.is_named, (select nspname from pg_namespace where oid = o.namespace), o.name, o.traits, o.may_reach
from reached r, lateral (
  select relnamespace, relname, concat_ws(' ',
    case when relpersistence = 'u' then 'unlogged' end,
    case relkind when 'f' then 'foreign' when 'S' then 'sequence' end,
    (select 'locks-rows' from pg_rewrite
      where relkind = 'v' and ev_class = c.oid and ev_type = '1' and strpos(ev_action::text, ' :hasForUpdate true') > 0)),
    relkind = 'v' or relrowsecurity or relhassubclass
  from pg_class c where not r.is_function and c.oid = r.oid
  union all
  select pronamespace, proname, concat_ws(' ',
    case when provolatile = 'v' then 'volatile' end,
    case when probin is not null then 'compiled' end,
    case when prosrc ~* '${SETS_STATE}' then 'sets-state' end,
    case when provolatile <> 'v' and prosrc ~* '${ADVISORY_LOCK}' then 'advisory-lock' end),
    p.oid >= ${FIRST_USER_OID}
  from pg_proc p where r.is_function and p.oid = r.oid
  offset 0
) o (namespace, name, traits, may_reach)`

/** For each name, in order, the objects that it may mean or reach. */
export async function lookUp(control: ControlConnection, names: readonly Name[]): Promise<CatalogObject[][]> {
  const ask = async (query: string): Promise<TextRow[]> => (await askAbout(control, names, [query])).flat()
  // Plain tables and built-in functions reach nothing, and a new backend plans this in a third of the time.
  const isSimple = names.filter(({ kind }) => kind !== 'operator').length <= FEW_NAMES
  const named = isSimple ? await ask(MEANINGS + DESCRIBE) : null
  const rows = named?.every((row) => row.at(-1) === 'f') ? named : await ask(MEANINGS + REACH + DESCRIBE)
  const found = names.map((): CatalogObject[] => [])
  for (const [id, isFunction, isNamed, schema, name, traits] of rows) {
    found[Number(id)]?.push({
      kind: isFunction === 't' ? 'function' : 'relation',
      schema: schema ?? '',
      name: name ?? '',
      traits: (traits ?? '').split(' ') as Trait[],
      isNamed: isNamed === 't',
    })
  }
  return found
}
