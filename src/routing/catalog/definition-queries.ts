import { TRANSACTION_FUNCTIONS } from '../../sql/transaction-dependence.js'
import { KEEPS_COLUMN } from '../built-ins.js'
import { FIRST_USER_OID, MAX_TABLES, MEANT, schemaOf, WANTED } from './fragments.js'

/** Past this many tables under one name, their sequences are not read. */
const MAX_SEQUENCES = 16

/** A stored tree prints a constant as its bytes. */
const bytesOf = (text: string): string =>
  [...text].map((letter) => `(${letter.charCodeAt(0)}|${letter.toUpperCase().charCodeAt(0)})`).join(' ')

/** CURRENT_TIMESTAMP and its kin, and constants such as `'now'::text`. Each is counted as a call of `now()`. */
const LIKE_NOW = `SQLVALUEFUNCTION :op [0-8] | (${['now', 'today', 'tomorrow', 'yesterday'].map(bytesOf).join('|')}) (32 |])| ${bytesOf('transaction_')} `
const NOW = 1299

/** The relations and functions in the stored trees of `trees (id, part, tree)`. Of the built-ins, only those that matter. */
const REACHED = `reached as (
  select t.id, t.part, o.kind, case when min(o.namespace) = max(o.namespace) then ${schemaOf('min(o.namespace)')} end as schema, o.name
  from (
    select distinct id, part, found[1] = 'relid' as is_relation, found[2]::oid as oid
    from trees, regexp_matches(concat(tree, case when tree collate "C" ~ '${LIKE_NOW}' then ' :funcid ${NOW}' end) collate "C",
      ' :(relid|funcid|opfuncid|aggfnoid|winfnoid) ([0-9]+)', 'g') found
  ) t, lateral (
    select 'relation', relnamespace, relname from pg_class where t.is_relation and oid = t.oid
    union all
    select 'function', pronamespace, proname from pg_proc
    where not t.is_relation and oid = t.oid and (oid >= ${FIRST_USER_OID} or provolatile = 'v' or proname ~ 'to_xml|^current_setting$|${TRANSACTION_FUNCTIONS}')
  ) o (kind, namespace, name)
  group by t.id, t.part, o.kind, o.name
)`

const columnNames = (table: string, numbers: string): string =>
  `array(select attname::text from pg_attribute where attrelid = ${table} and attnum = any (${numbers}) order by 1)`

/** The sequence behind column `a`: that of an identity, or of a default that is `nextval` with at most an integer cast. */
const SEQUENCE_OF_COLUMN = `
    select refobjid from pg_attrdef d, lateral (
      select refobjid from pg_depend where classid = 'pg_attrdef'::regclass and objid = d.oid and refclassid = 'pg_class'::regclass
        and refobjid <> m.oid offset 0) p
    where a.atthasdef and adrelid = m.oid and adnum = attnum
      and array(select found[1] from regexp_matches(adbin::text collate "C", '[{]([A-Z]+)', 'g') found where found[1] <> 'FUNCEXPR') = '{CONST}'
      and array(select found[1] from regexp_matches(adbin::text collate "C", ' :funcid ([0-9]+)', 'g') found) <@ '{1574,480,714}'
    union all
    select objid from pg_depend
    where a.attidentity <> '' and refclassid = 'pg_class'::regclass and refobjid = m.oid and refobjsubid = attnum
      and classid = 'pg_class'::regclass and deptype = 'i'`

/**
 * Rows of (id, part, JSON). Each step goes through an index, and rows that the tables of one name share are sent once, so
 * a schema for each tenant adds little. Nothing here takes a lock on a user's table.
 *
 * The server's own triggers for constraints are left out. `tgisinternal` alone does not tell those, since before
 * PostgreSQL 15 a partition's copy of its parent's trigger has it too.
 */
export const RELATIONS = `
with recursive ${WANTED}, ${MEANT}, family (id, oid) as (
  select id, oid from meant
  union
  select f.id, i.inhrelid from family f, lateral (select inhrelid from pg_inherits where inhparent = f.oid offset 0) i
), members as (
  select f.id, c.* from family f, lateral (
    select oid, relkind, relrowsecurity, relhastriggers, relhassubclass from pg_class where oid = f.oid offset 0
  ) c
  where f.id in (select id from family group by id having count(*) <= ${MAX_TABLES})
), ancestors (id, oid) as (
  select id, oid from members
  union
  select a.id, i.inhparent from ancestors a, lateral (select inhparent from pg_inherits where inhrelid = a.oid offset 0) i
), trees (id, part, tree) as (
  select m.id, t.part, t.tree from members m, lateral (
    select 'view', regexp_replace(ev_action::text, ' :relid ' || m.oid || ' ', ' ', 'g') from pg_rewrite
    where m.relkind = 'v' and ev_class = m.oid and ev_type = '1'
    union all select 'policy', concat(polqual, polwithcheck) from pg_policy where m.relrowsecurity and polrelid = m.oid
    union all select 'write', adbin::text from pg_attrdef where adrelid = m.oid
    union all select 'write', (select typdefaultbin::text from pg_type where oid = atttypid) from pg_attribute
    where attrelid = m.oid and attnum > 0 and atttypid >= ${FIRST_USER_OID}
    union all select 'write', conbin::text from pg_constraint where conrelid = m.oid
    union all select 'write', concat(indexprs, indpred) from pg_index where indrelid = m.oid
    union all select 'write', tgqual::text from pg_trigger where m.relhastriggers and tgrelid = m.oid
    union all select 'write', partexprs::text from pg_partitioned_table where m.relkind = 'p' and partrelid = m.oid
  ) t (part, tree) where t.tree <> ''
), ${REACHED}
select id, 'count', to_json(count(*))::text from meant group by id
union all
select distinct m.id, 'trait', to_json(trait)::text from members m, unnest(array[
  'member',
  case relkind when 'v' then 'view' when 'f' then 'foreign' when 'S' then 'sequence' end,
  case when oid < ${FIRST_USER_OID} then 'system' end,
  case when relhassubclass or relkind = 'p' then 'parent' end,
  (select 'rule' from pg_rewrite where ev_class = m.oid and ev_type <> '1' limit 1),
  (select 'locks-rows' from pg_rewrite where ev_class = m.oid and strpos(ev_action::text, ' :hasForUpdate true') > 0 limit 1)
]) trait where trait is not null
union all
select distinct id, 'root', to_json((select relname from pg_class where oid = a.oid))::text from ancestors a
where (select 1 from pg_inherits where inhrelid = a.oid limit 1) is null
union all
select id, part, json_build_object('kind', kind, 'schema', schema, 'name', name)::text from reached
union all
select m.id, 'column', json_build_array(attname, count(*), min(attnum), max(attnum), min(type), max(type))::text
from meant m, lateral (
  select attname, attnum, case
    when atttypid in (20, 21, 23) then 'integer'
    when atttypid = 2950 then 'uuid'
    when atttypid in (25, 1042, 1043) and (select collisdeterministic from pg_collation where oid = attcollation) then 'text'
    else '' end as type
  from pg_attribute where attrelid = m.oid and attnum > 0 and not attisdropped offset 0
) a group by m.id, attname
union all
select distinct m.id, c.part, to_json(c.name)::text from members m, lateral (
  select 'generated', attname::text from pg_attribute where attrelid = m.oid and attgenerated <> ''
  union all
  select 'inexact', unnest(${columnNames('indrelid', 'indkey::int2[]')}) from pg_index
  where indrelid = m.oid and indisunique and (${FIRST_USER_OID}::oid <= any (indclass::oid[])
    or false = any (array(select collisdeterministic from pg_collation where oid = any (indcollation::oid[]))))
) c (part, name)
union all
select m.id, 'trigger', json_build_array(bit_or(tgtype),
  case when min(pronamespace) = max(pronamespace) then ${schemaOf('min(pronamespace)')} end, proname, argument)::text
from members m, lateral (
  select tgtype, p.*, case when proname ~ '${KEEPS_COLUMN}' and tgnargs > 0
    then convert_from(substr(tgargs, 1, position(decode('00', 'hex') in tgargs) - 1), getdatabaseencoding()) end as argument
  from pg_trigger, lateral (select pronamespace, proname from pg_proc where oid = tgfoid offset 0) p
  where m.relhastriggers and tgrelid = m.oid and not (tgisinternal and tgconstraint <> 0 and tgfoid < ${FIRST_USER_OID}) offset 0
) t group by m.id, proname, argument
union all
select m.id, 'reference', json_build_array(confupdtype, confdeltype, referenced, referring,
  case when min(relnamespace) = max(relnamespace) then ${schemaOf('min(relnamespace)')} end, relname)::text
from members m, lateral (
  select confupdtype, confdeltype, ${columnNames('confrelid', 'confkey')} as referenced,
    ${columnNames('conrelid', 'conkey')} as referring, c.*
  from pg_trigger,
    lateral (select * from pg_constraint where oid = tgconstraint and contype = 'f' and confrelid = m.oid offset 0) k,
    lateral (select relnamespace, relname from pg_class where oid = conrelid offset 0) c
  where m.relhastriggers and tgrelid = m.oid and (confupdtype not in ('a', 'r') or confdeltype not in ('a', 'r')) offset 0
) k group by m.id, confupdtype, confdeltype, referenced, referring, relname
union all
select m.id, 'sequence', json_build_array(attname, array_agg(s.oid::int8 order by s.oid))::text
from (select id, oid, count(*) over (partition by id) as tables from meant) m, lateral (
  select attname, s.oid from pg_attribute a, lateral (${SEQUENCE_OF_COLUMN}) s (oid)
  where m.tables <= ${MAX_SEQUENCES} and attrelid = m.oid and attnum > 0 and not attisdropped offset 0
) s group by m.id, attname having count(*) = min(m.tables)
order by 1, 2, 3`

/** Rows of (id, part, JSON). `prosqlbody` is taken through JSON because PostgreSQL 13 lacks the column. */
export const FUNCTIONS = `
with ${WANTED}, meant as (
  select w.id, w.kind, p.* from wanted w, lateral (
    select oid from pg_proc
    where w.kind = 'function' and proname = w.name and (w.schema is null or ${schemaOf('pronamespace')} = w.schema)
    union all
    select oprcode::oid from pg_operator where w.kind = 'operator' and oprname = w.name and oid >= ${FIRST_USER_OID}
  ) m, lateral (
    select oid, proname, prolang, provolatile, prokind, prosrc, proargdefaults,
      case when oid >= ${FIRST_USER_OID} then to_jsonb(p) ->> 'prosqlbody' end as body
    from pg_proc p where oid = m.oid offset 0
  ) p
), trees (id, part, tree) as (
  select id, 'reaches', concat(proargdefaults, body, (
    select ' :funcid ' || array_to_string(array[aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn]::oid[], ' :funcid ')
    from pg_aggregate where aggfnoid = m.oid
  )) from meant m where oid >= ${FIRST_USER_OID}
), ${REACHED}
select distinct id, 'function', json_build_object(
  'name', proname, 'isBuiltIn', oid < ${FIRST_USER_OID}, 'volatility', provolatile, 'isAggregate', prokind = 'a',
  'language', (select lanname from pg_language where oid = prolang), 'extension', (select extname from pg_extension where oid = (
    select refobjid from pg_depend where classid = 'pg_proc'::regclass and objid = meant.oid and deptype = 'e' limit 1)),
  'source', case when oid >= ${FIRST_USER_OID} then prosrc end)::text
from meant
union all
select id, part, json_build_object('kind', kind, 'schema', schema, 'name', name)::text from reached
order by 1, 2, 3`

const KEY_TYPES = '(20, 21, 23, 25, 1042, 1043, 2950)'

/** Rows of (part, schema, name). An extension's casts and operators are trusted to touch no table of the user's. */
export const IMPLICIT = `
with own as (
  select oid, proname, pronamespace, pronargs, pronargdefaults, proargtypes[0] as first from pg_proc p
  where oid >= ${FIRST_USER_OID} and (
    select 1 from pg_depend where classid = 'pg_proc'::regclass and objid = p.oid and deptype = 'e' limit 1) is null
), used (oid) as (
  select castfunc from pg_cast where oid >= ${FIRST_USER_OID}
  union select oprcode::oid from pg_operator where oid >= ${FIRST_USER_OID} and oprname ~ '^([-+*/%<>=]|<=|>=|<>|[|][|]|!?~~?[*]?)$'
  union select found[1]::oid from pg_constraint, regexp_matches(conbin::text collate "C", ' :(?:funcid|opfuncid) ([0-9]+)', 'g') found
  where conrelid = 0 and contypid >= ${FIRST_USER_OID}
)
select distinct 'call', proname from own where oid in (select oid from used)
union all
select distinct 'row', proname from own
where pronargs > 0 and pronargs - pronargdefaults <= 1 and (select typtype from pg_type where oid = first) in ('c', 'd', 'p')
union all
select distinct 'equality', oprname from pg_operator
where oid >= ${FIRST_USER_OID} and oprname = '=' and oprleft in ${KEY_TYPES} and oprright in ${KEY_TYPES}
order by 1, 2`
