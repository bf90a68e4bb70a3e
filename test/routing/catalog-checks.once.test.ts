import { describe, expect, onTestFinished, test } from 'vitest'
import { Plans } from '../../src/consistency/footprint/plans.js'
import { Catalog } from '../../src/routing/catalog/catalog.js'
import { IMPLICIT_NAME, readStamps } from '../../src/routing/catalog/stamps.js'
import { createOverrides } from '../../src/routing/overrides.js'
import { Statements } from '../../src/routing/statement-cache.js'
import { loadParser } from '../../src/sql/parsers.js'
import { observed, pauseAfterCatchingUp } from '../footprint/replay.js'
import { hasPgBouncer, startPgBouncer } from '../harness/pgbouncer.js'
import { closing, connect, driver, postgres, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({
  replicas: 1,
  settings: { log_statement: 'all' },
  schema: `
    create domain positive as int;
    create table subject (id serial primary key, n positive check (n > 0)) partition by list (id);
    create table subject_1 partition of subject for values in (1);
    create table referrer (id int);
    create table log (n int);
    create table turning (id int);
    create table watched (id int);
    create schema other;
    create function plain() returns int language sql stable as 'select 1';
    create function log_change() returns trigger language plpgsql as $$ begin insert into log values (1); return null; end $$;
    create view recent as select * from log where current_date > '2000-01-01';
    create view lately as select 'now'::text::timestamptz as at;
    create function clock() returns timestamptz language sql stable as 'select localtimestamp::timestamptz';
    create table expiring (until timestamptz);
    create policy fresh on expiring using (until > now());
    create table owned (owner text);
    create policy own on owned using (owner in (current_user, current_setting('app.user', true)));
    alter table expiring enable row level security;
    alter table owned enable row level security;`,
})

const relation = (name: string) => ({ kind: 'relation', schema: null, name }) as const

/** A control connection to the primary, as a superuser. */
function openControl() {
  const sql = driver({
    host: '127.0.0.1',
    port: cluster.primary.port,
    user: 'postgres',
    database: 'app',
    max: 1,
    onnotice() {},
  })
  onTestFinished(() => sql.end())
  let last = Promise.resolve()
  const run = (text, values = []) => {
    const rows = last.then(async () => {
      const result = await sql.unsafe(text, values).raw()
      return text.startsWith('begin') ? [] : result.map((row) => row.map((value) => value?.toString() ?? null))
    })
    last = rows.catch(() => {})
    return rows
  }
  return { run, runOften: run }
}

/** A catalog whose checks the test starts, and whose nodes it can take away. */
async function openCatalog(lists = {}) {
  const control = openControl()
  const nodes = { areUp: true, asked: [], control }
  const reader = {
    noteDdl() {},
    read: async (purpose, ask) => (nodes.asked.push(purpose) && nodes.areUp ? ask(control) : null),
  }
  const overrides = createOverrides({ read_functions: [], write_functions: [], primary_tables: [], ...lists })
  const catalog = new Catalog(reader, overrides, { warnOnce() {} })
  onTestFinished(() => catalog.close())
  const plans = new Plans({ parser: await loadParser('auto') }, new Statements(true), catalog, overrides)
  async function planOf(text: string, access = 'read') {
    const ask = () => (access === 'read' ? plans.ofRead(new Statements().ofText(text)) : plans.ofWrite(text))
    for (let round = 0; round < 10 && Array.isArray(ask()); round++) await plans.learn(ask())
    return ask()
  }
  return { catalog, nodes, planOf }
}

describe('a stamp', () => {
  const stampOf = async (control, name) => [...(await readStamps(control, [name])).values()][0].digest

  test('changes with each kind of DDL that bears on a name, and not with writes', async () => {
    const control = openControl()
    const changes = async (text: string, name = relation('subject')) => {
      const before = await stampOf(control, name)
      await cluster.primary.admin.unsafe(text)
      return before !== (await stampOf(control, name))
    }
    for (const text of [
      'insert into subject values (1, 1)',
      'truncate subject',
      'vacuum analyze subject',
      'create table unrelated ()',
    ])
      expect(await changes(text), text).toBe(false)
    for (const text of [
      'alter table subject add column added int',
      'alter table subject rename column added to renamed',
      'alter table subject alter renamed set default plain()',
      'alter table subject alter renamed set default 2',
      'alter domain positive set default plain()',
      'alter table subject drop constraint subject_n_check, add check (n > plain())',
      'create index on subject_1 (n)',
      'alter table subject_1 set unlogged',
      'alter table subject_1 set logged',
      'create trigger one after insert on subject_1 for each row execute function log_change()',
      'create trigger two after delete on subject_1 for each row execute function log_change()',
      'drop trigger two on subject_1',
      'create rule also as on insert to subject do also select 1',
      'alter table subject enable row level security',
      'create policy one on subject using (true)',
      'alter policy one on subject using (false)',
      'alter table referrer add foreign key (id) references subject on delete cascade',
      'create table subject_2 partition of subject for values in (2)',
      'alter table subject detach partition subject_2',
      'create table other.subject ()',
      'drop table other.subject',
    ])
      expect(await changes(text), text).toBe(true)
    expect(await changes('alter table subject rename to parent', relation('subject_1'))).toBe(true)
    const plain = { kind: 'function', schema: null, name: 'plain' }
    expect(await changes('alter function plain volatile', plain)).toBe(true)
    expect(await changes("create function other.plain() returns int language sql as 'select 2'", plain)).toBe(true)
    expect(await changes('alter domain positive add check (value > 0)', IMPLICIT_NAME)).toBe(true)
  })
})

describe('the cache', () => {
  test('reads a name again only when its stamp has changed, also behind a view', async () => {
    const { catalog, nodes, planOf } = await openCatalog()
    await cluster.primary.admin.unsafe('create table base (); create view above as table base')
    await Promise.all([catalog.learn([relation('above')]), planOf('table above')])
    await catalog.check()
    nodes.asked.length = 0
    await catalog.check()
    expect(nodes.asked).toEqual(['check'])
    await cluster.primary.admin`alter table base set unlogged`
    await catalog.check()
    expect(catalog.whyNotReplica(relation('above')).explanation).toMatch('base is unlogged')
  })

  test('looks a new name up on the primary only once, unless it has changed by the first check', async () => {
    const { catalog, nodes } = await openCatalog()
    await cluster.primary.admin.unsafe('create table steady (); create table changing ()')
    await catalog.learn([relation('steady')])
    await catalog.check()
    expect(nodes.asked.filter((purpose) => purpose !== 'check')).toEqual(['routing'])
    await catalog.learn([relation('changing')])
    await cluster.primary.admin`alter table changing set unlogged`
    await catalog.check()
    expect(catalog.whyNotReplica(relation('changing')).explanation).toMatch('is unlogged')
  })

  test('is first checked at different times by clients that start together', async () => {
    const firstChecks = new Map()
    const control = openControl()
    const overrides = createOverrides({ read_functions: [], write_functions: [], primary_tables: [] })
    let lookUp: Promise<unknown>
    const catalogs = Array.from({ length: 20 }, (_, client) => {
      async function read(purpose, ask) {
        // One answer serves all, so that they get it in the same instant.
        lookUp ??= ask(control)
        if (purpose !== 'check') return lookUp
        if (!firstChecks.has(client)) firstChecks.set(client, performance.now())
        return null
      }
      const catalog = new Catalog({ noteDdl() {}, read }, overrides, { warnOnce() {} })
      onTestFinished(() => catalog.close())
      return catalog
    })
    await Promise.all(catalogs.map((catalog) => catalog.learn([relation('log')])))
    await until(() => firstChecks.size === catalogs.length)
    expect(Math.max(...firstChecks.values()) - Math.min(...firstChecks.values())).toBeGreaterThan(300)
  })

  test('still notices DDL where the role may not read what the stamps need', async () => {
    const { catalog, nodes } = await openCatalog()
    await cluster.primary.admin.unsafe('create table guarded (); revoke select on pg_index from public')
    onTestFinished(() => cluster.primary.admin`grant select on pg_index to public`.then(() => {}))
    await nodes.control.run('set role app')
    await catalog.learn([relation('guarded')])
    expect(catalog.whyNotReplica(relation('guarded'))).toBe('no-reason')
    await cluster.primary.admin`alter table guarded set unlogged`
    await catalog.check()
    expect(catalog.whyNotReplica(relation('guarded')).explanation).toMatch('is unlogged')
  })

  test('follows a trigger whose function was renamed and then changed', async () => {
    const { catalog, planOf } = await openCatalog()
    const define = (name, body) =>
      `create or replace function ${name}() returns trigger language plpgsql as $$ begin ${body} return new; end $$;`
    await cluster.primary.admin.unsafe(`create table triggered (id int); ${define('first', '')}
      create trigger one before insert on triggered for each row execute function first()`)
    expect((await planOf('insert into triggered values (1)', 'write')).unknown).toBe(null)
    await cluster.primary.admin.unsafe(`alter function first rename to second; ${define('second', 'delete from log;')}`)
    await catalog.check()
    expect((await planOf('insert into triggered values (1)', 'write')).unknown).toMatch('second()')
  })

  test('keeps what it knows, and widens nothing, while no node answers', async () => {
    const { catalog, nodes, planOf } = await openCatalog()
    catalog.onOutdated = () => expect.fail('widened')
    await planOf('table log')
    nodes.areUp = false
    await catalog.check()
    expect(await planOf('insert into watched values (1)', 'write')).toContainEqual(relation('watched'))
    expect((await planOf('table log')).unknown).toBe(null)
    nodes.areUp = true
    catalog.noteClusterChange()
    expect((await planOf('insert into watched values (1)', 'write')).unknown).toBe(null)
  })

  test("sees a partition's copy of its parent's trigger, which is internal before PostgreSQL 15", async () => {
    await cluster.primary.admin.unsafe(`create table whole (id int) partition by list (id);
      create table part partition of whole default;
      create trigger one after insert on whole for each row execute function log_change();
      update pg_trigger set tgisinternal = true where tgrelid = 'part'::regclass`)
    const { planOf } = await openCatalog()
    expect((await planOf('insert into part values (1)', 'write')).unknown).toMatch('log_change()')
  })
})

test('a plan tells whether a read depends on its transaction', async () => {
  const { planOf } = await openCatalog()
  const dependent = [
    'select now()',
    "select 'Today'::date",
    'select current_time',
    "select age('2000-01-01'::date)",
    'table recent',
    'table lately',
    'select clock()',
    'table expiring',
    'show transaction_isolation',
    'table nowhere',
  ]
  for (const text of [...dependent, 'table owned', 'table log', 'select current_user, clock_timestamp()'])
    expect((await planOf(text)).session.dependsOnTransaction, text).toBe(dependent.includes(text))
})

test('a stable function in C uses no table if its extension is known, or if it is in read_functions', async () => {
  await cluster.primary.admin.unsafe('create extension pg_trgm; create extension tablefunc')
  const [usual, vouching] = [await openCatalog(), await openCatalog({ read_functions: ['crosstab2', 'normal_rand'] })]
  expect((await usual.planOf('select show_limit() from log')).unknown).toBe(null)
  expect((await usual.planOf("select crosstab2('table log')")).unknown).toMatch('may use a table')
  expect((await vouching.planOf("select crosstab2('values (1)')")).unknown).toBe(null)
  expect((await vouching.planOf('select normal_rand(1, 1, 1)')).unknown).toMatch('may use a table')
})

test('the definitions of many namesakes are read on a replica, unless it lacks a change to them', async () => {
  await cluster.primary.admin.unsafe(`do $$ begin for n in 1..101 loop
    execute format('create schema tenant%s create table notes (id int) create table drafts (id int)', n); end loop; end $$`)
  const sql = connect(cluster)
  await cluster.caughtUp()
  const logs = cluster.servers.map((server) => server.watchLog())
  expect((await sql.route('insert into notes values (1)')).footprint.everything).toBe(null)
  expect(logs.map((log) => log().includes('members as'))).toEqual([false, true])
  await pauseAfterCatchingUp(cluster, sql)
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  await cluster.primary.admin`create trigger one after insert on tenant7.drafts execute function log_change()`
  expect((await sql.route('insert into drafts values (1)')).footprint.everything).toMatch('log_change()')
})

test('a text of two INSERTs has no definition read again', async () => {
  const sql = connect(cluster)
  const round = async () => {
    await sql.unsafe('insert into log values (1); insert into watched values (1)')
    await sql.route('table watched')
  }
  await round()
  await sql.route('insert into log values (1)')
  const log = cluster.primary.watchLog()
  for (let count = 0; count < 20; count++) await round()
  expect(log()).not.toMatch('json_to_recordset')
})

test("another client's DDL is noticed, on a replica that is current and otherwise on the primary", async () => {
  const sql = connect(cluster, { max_wait: 0, max_lag: 600 })
  const targetOf = async (text: string) => (await sql.route(text)).target
  const isOffloaded = async () => (await sql.unsafe(observed('table log')))[0].standby
  expect([await targetOf('table turning'), await targetOf('table arriving')]).toEqual(['replica', 'primary'])
  const replicaLog = cluster.replicas[0].watchLog()
  await cluster.primary.admin.unsafe('alter table turning set unlogged; create table arriving (id int)')
  await until(async () => (await targetOf('table turning')) === 'primary')
  expect(await targetOf('table arriving')).toBe('replica')
  expect(replicaLog()).toMatch('versions (id, is_table')

  await pauseAfterCatchingUp(cluster, sql)
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  await sql`insert into watched values (1)`
  await until(isOffloaded)
  await cluster.primary.admin`create trigger log_change after insert on watched execute function log_change()`
  await sql`insert into watched values (2)`
  await until(async () => !(await isOffloaded()))
})

test.runIf(hasPgBouncer)('the catalog is read behind a pooler that does not keep prepared statements', async () => {
  const poolers = await Promise.all(cluster.servers.map((server) => startPgBouncer(server)))
  for (const pooler of poolers) onTestFinished(pooler.close)
  const clients = [1, 2, 3].map(() => closing(postgres(poolers[0].url, { replicas: [poolers[1].url] })))
  for (const table of ['log', 'owned', 'expiring']) {
    const routes = await Promise.all(clients.map((sql) => sql.route(`table ${table}`)))
    for (const route of routes) expect(route).toMatchObject({ target: 'replica', footprint: { everything: null } })
  }
})
