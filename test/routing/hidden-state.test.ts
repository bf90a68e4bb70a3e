import { expect, test } from 'vitest'
import { closing, connect, driver, isOnReplica, recordingLogger, sharedCluster } from '../support/index.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `
    reset role; create role tenant; grant tenant to app; set local role app;
    create table invoices (tenant text);
    insert into invoices values ('a'), ('b');
    create table logins (id int);
    create table shadowed as select 'real' as kind;
    alter table invoices enable row level security, force row level security;
    create policy own on invoices using (
      case when current_user = 'tenant' then tenant = 'b' else tenant = coalesce(nullif(current_setting('app.tenant', true), ''), tenant) end);
    grant select on invoices to tenant;
    create function by_set() returns void language plpgsql as $$ begin set app.tenant = 'a'; end $$;
    create function by_role() returns void language plpgsql as $$ begin set role tenant; end $$;
    create function by_execute() returns void language plpgsql as $$ begin execute 's' || 'et app.' || 'tenant = a'; end $$;
    create function by_flag(bool) returns text language sql as $$ select set_config('app.tenant', 'a', $1) $$;
    create function by_second() returns void language plpgsql as $$ begin perform by_flag(false); end $$;
    create function by_stable() returns text language plpgsql stable as $$ begin return by_flag(false); end $$;
    create procedure by_procedure() language plpgsql as $$ begin perform by_role(); end $$;
    create function on_login() returns trigger language plpgsql as $$ begin perform by_set(); return new; end $$;
    create trigger on_login after insert on logins for each row execute function on_login();
    create function by_zone() returns void language plpgsql as $$ begin set timezone = 'Asia/Tokyo'; end $$;
    create function by_table() returns void language plpgsql as $$ begin create temp table shadowed as select 'temp' as kind; end $$;
    create function harmless() returns void language plpgsql as $$ begin update shadowed set kind = kind; end $$`,
})

const single = () => connect(cluster, { max: 1, max_wait: 10, logger: recordingLogger() })
const INVOICES = 'select tenant from invoices order by 1'

test.each<[string, (sql) => unknown, string?]>([
  ['SET in a function', (sql) => sql`select by_set()`],
  ['SET ROLE in a function', (sql) => sql`select by_role()`],
  ['dynamic SQL', (sql) => sql`select by_execute()`],
  ['a second function', (sql) => sql`select by_second()`],
  ['a stable function', (sql) => sql`select by_stable()`, `/* route: primary */ ${INVOICES}`],
  ['a procedure', (sql) => sql`call by_procedure()`, 'select current_user'],
  ['a DO block that calls one', (sql) => sql`do $$ begin perform by_set(); end $$`],
  ['a trigger', (sql) => sql`insert into logins ${sql({ id: 1 })}`],
  ['a function in begin', (sql) => sql.begin((tx) => tx`select by_second()`)],
  [
    'a function on a reserved connection',
    (sql) => sql.reserve().then((held) => held`select by_role()`.then(held.release)),
  ],
  ['a function on sql.primary', (sql) => (sql.primary ?? sql)`select by_set()`, 'show app.tenant'],
  ['a built-in setting', (sql) => sql`select by_zone()`, "select '2020-01-01 00:00Z'::timestamptz::text"],
  ['a temporary table', (sql) => sql`select by_table()`, 'table shadowed'],
])('with max: 1, a read meets the state that was left by %s', async (_, set, read = INVOICES) => {
  const answers = []
  for (const sql of [single(), closing(driver(cluster.primary.url, { max: 1 }))]) {
    await sql.unsafe(INVOICES)
    await set(sql)
    answers.push([...(await sql.unsafe(read))])
  }
  expect(answers[0]).toEqual(answers[1])
})

test('code that leaves nothing keeps only the reads of custom settings on the primary, until DISCARD ALL', async () => {
  const sql = single()
  const readsInvoicesOnReplica = async () => (await sql`select pg_is_in_recovery() as standby from invoices`)[0].standby
  await sql`update shadowed set kind = kind`
  expect(await readsInvoicesOnReplica()).toBe(true)
  await sql`select harmless()`
  expect([await isOnReplica(sql), await readsInvoicesOnReplica()]).toEqual([true, false])
  await sql`discard all`
  expect(await readsInvoicesOnReplica()).toBe(true)
})

test('a lock function is seen after a quote that a backslash escapes', async ({ skip }) => {
  const [{ version }] = await cluster.primary.admin`select current_setting('server_version_num')::int as version`
  skip(version >= 190_000, 'PostgreSQL 19 has only standard strings')
  const connection = { standard_conforming_strings: 'off', escape_string_warning: 'off' }
  const sql = connect(cluster, { max_wait: 10, connection })
  await sql.unsafe(String.raw`select 'dogs\'', pg_try_advisory_lock(7) --'`)
  const locksOn = async ({ admin }) => (await admin`select from pg_locks where locktype = 'advisory'`).length
  expect([await locksOn(cluster.primary), await locksOn(cluster.replicas[0])]).toEqual([1, 0])
})
