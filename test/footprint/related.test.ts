import { readFileSync } from 'node:fs'
import { eq, inArray, sql as raw, relations } from 'drizzle-orm'
import { integer, pgTable, serial, text } from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/postgres-js'
import { Kysely, sql as kyselySql } from 'kysely'
import { PostgresJSDialect } from 'kysely-postgres-js'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { connect, errorOf, isVersion4, postgres, recordEvents, sharedCluster, until } from '../support/index.js'
import { observed, pauseAfterCatchingUp } from './replay.js'

const cluster = sharedCluster({ replicas: 1, schema: readFileSync(new URL('schema.sql', import.meta.url), 'utf8') })
const OPTIONS = { max_wait: 0, max_lag: 600, onnotice: () => {} }

let sql: ReturnType<typeof postgres>
beforeAll(async () => {
  sql = postgres(cluster.primary.url, { ...OPTIONS, replicas: [cluster.replicas[0].url] })
  // An open transaction waits only a moment for definitions, and then counts as everything.
  for (const table of ['users', 'posts', 'jobs', 'bulk']) await sql.route(`delete from ${table}`)
})
afterAll(() => sql.end({ timeout: 0 }))

const isOffloaded = async (client, read: string, values = []) =>
  (await client.unsafe(observed(read), values))[0].standby

/** Asks twice, since the first time a client may still be looking up definitions on a loaded machine. */
async function expectRouting(client, waiting: string[], offloaded: string[]) {
  for (const read of offloaded) await until(() => isOffloaded(client, read)).catch(() => expect.fail(`${read} waits`))
  for (const read of waiting) expect(await isOffloaded(client, read), read).toBe(false)
}

async function pausedClient(options = {}) {
  const client = connect(cluster, { ...OPTIONS, ...options })
  await pauseAfterCatchingUp(cluster, client)
  return client
}

const TOKEN = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'
const user = (id) => `select * from users where id = ${id}`

/** A write, the reads that must wait for it, and those that must not. */
const CASES: Record<string, [(sql) => unknown, string[], string[]]> = {
  'an update by key, under an updated_at trigger': [
    (sql) => sql`update users set ${sql({ visits: 5 })} where id = ${1}`,
    [
      user(1),
      user("'01'"),
      user('0.6::int'),
      'table users',
      `${user(2)} or true`,
      "select from users where name = 'x'",
    ],
    [user(2), 'select * from users where id in (2, 3) and visits > 0', 'table posts', 'select 1'],
  ],
  'lists, as helpers and as arrays': [
    async (sql) => {
      await sql`update users set visits = 1 where id in ${sql([1, 2])}`
      await sql`update users set visits = 1 where id = any(${[3, 4]})`
    },
    [user(2), user(4), user("any('{9,1}')")],
    [user(5), user('any(array[5, 6])')],
  ],
  'joins on a key': [
    (sql) => sql`insert into posts ${sql({ user_id: 1, title: 'new' })}`,
    [
      'select * from users u join posts p on p.user_id = u.id where u.id = 1',
      'select * from posts p left join users u on p.user_id = u.id and u.id = 2',
      'select * from posts p full join users u on p.user_id = u.id and p.user_id = 2',
      'select * from posts a, posts b where a.user_id = 2',
      'select * from users where id = 2 and exists (select from posts where user_id = id)',
      'select * from posts p (user_id, id) where user_id = 2',
      'select u.post_count from users u where id = 2',
      'table titles',
    ],
    [
      'select * from users u join posts p on p.user_id = u.id where u.id = 2',
      'select * from users u left join posts p on p.user_id = u.id where u.id = 2',
      'select * from users u where id = 2 and exists (select from posts where user_id = u.id)',
      'select * from posts join posts q using (user_id) where user_id = 2',
    ],
  ],
  'a key that comes back under RETURNING': [
    (sql) => sql`update users set visits = 2 where name = ${'user7'} returning id`,
    [user(7)],
    [user(8)],
  ],
  'text, padding and uuids': [
    async (sql) => {
      await sql`insert into users (id, name, email, token, code) values (900, 'Zed', 'Z@x', ${TOKEN.toUpperCase()}, 'z ')`
    },
    [`token = '${TOKEN}'`, `token = '${TOKEN.replaceAll('-', '')}'`, "code = 'z'", "name = 'zed' collate ci"].map(
      (condition) => `select from users where ${condition}`,
    ),
    [`token = '${TOKEN.replace('a', 'b')}'`, "code = 'y'", "name = 'zed'"].map(
      (condition) => `select from users where ${condition}`,
    ),
  ],
  'a changed key': [
    (sql) => sql`update posts set user_id = 3 where id = 2 returning user_id`,
    ['select from posts where user_id = 2'],
    ['select from posts where id = 3'],
  ],
  'a trigger that assigns to a key': [
    (sql) => sql`insert into tags values ('SQL', 1)`,
    ["select from tags where name = 'sql'"],
    ['select from tags where uses = 2', user(1)],
  ],
  'cascades, two deep': [
    (sql) => sql`delete from users where id = 40`,
    ['select from posts where id = 40', 'select from comments where post_id = 40'],
    [user(41), 'table tags'],
  ],
  'upserts, by two columns': [
    async (sql) => {
      for (const [page, day] of [
        ['home', 2],
        ['about', 1],
      ])
        await sql`insert into counters values (${page}, ${day}, 77) on conflict (page, day) do update set hits = counters.hits + 1`
    },
    ["select from counters where page = 'home' and day = 2", 'select from counters where hits = 1'],
    ["select from counters where page = 'home' and day = 1", user(1)],
  ],
  'upserts that restate their key, as query builders write them': [
    async (sql) => {
      await sql`insert into users (id, name) values (${5}, ${'a'}) on conflict (id) do update set id = excluded.id, name = excluded.name`
      await sql`insert into users (id, name) values (${6}, ${'a'}) on conflict (id) do update set id = ${6}, name = ${'a'}`
    },
    [user(5), user(6), "select from users where name = 'user6'"],
    [user(7), 'table posts'],
  ],
  'an update of a whole row': [
    (sql) => sql`update users set ${sql({ id: 8, name: 'whole' })} where id = ${8}`,
    [user(8), "select from users where name = 'user8'"],
    [user(9), 'table posts'],
  ],
  'a guarded soft delete': [
    (sql) => sql`update documents set deleted_at = now() where id = ${2} and deleted_at is null`,
    ['select from documents where id = 2'],
    ['select from documents where id = 1', user(1)],
  ],
  "a queue's polls that found nothing": [
    async (sql) => {
      await sql.begin((tx) => tx`select id from jobs where state = 'none' limit 1 for update skip locked`)
      await sql`with next as (select id from jobs where state = 'none' for update skip locked)
        update jobs set state = 'mine' from next where jobs.id = next.id returning jobs.id`
    },
    ['table jobs'],
    [user(1)],
  ],
  'a claim that changed no row': [
    (sql) => sql`update jobs set state = 'mine' where id = ${3} and state = 'none'`,
    ['select from jobs where id = 3'],
    ['select from jobs where id = 4', user(1)],
  ],
  'two statements in one text': [
    (sql) => sql.unsafe("insert into bulk values (-1, ';'); insert into log values (1)"),
    ['select from bulk where id = -1', 'table log'],
    ['select from bulk where id = -2', user(1)],
  ],
  'an insert that met no conflict': [
    (sql) => sql`insert into jobs values (100) on conflict do nothing`,
    ['table jobs'],
    [user(1)],
  ],
  'a write through a view': [
    (sql) => sql`update titles set title = 'x' where id = 5`,
    ['select from posts where id = 5'],
    [user(1)],
  ],
  'a partition': [
    (sql) => sql`insert into events_1 values (1, 1)`,
    ['table events', 'table events_1'],
    ['table events_2', 'select from events where day = 2'],
  ],
  'a row that moves between partitions': [
    (sql) => sql`update events set day = 2 where id = 1`,
    ['table events_1', 'table events_2'],
    ['select from events_2 where id = 2'],
  ],
  "a policy's table": [
    (sql) => sql`insert into members values ('ann')`,
    ['select from secrets where id = 1'],
    [user(1)],
  ],
  'one name in two schemas': [
    (sql) => sql`insert into other.jobs values (1)`,
    ['select from jobs where id = 1', 'table other.jobs'],
    ['table public.jobs', 'select from jobs where id = 2'],
  ],
  'a trigger for another event': [(sql) => sql`insert into audited values (1)`, ['table audited'], ['table log']],
  'begin, with a read, a setting and a savepoint': [
    (sql) =>
      sql.begin(async (tx) => {
        await tx`select set_config('app.tenant', ${'a'}, true), count(*) from posts`
        await tx`update users set visits = visits + 1 where id = ${1}`
        await tx.savepoint((inner) => inner`update posts set views = views + 1 where id = ${2}`)
      }),
    [user(1), 'select from posts where id = 2'],
    [user(2), 'select from posts where id = 1'],
  ],
  transaction: [(sql) => sql.transaction(() => sql`update users set visits = 0 where id = ${3}`), [user(3)], [user(2)]],
  'a transaction too long for its keys': [
    (sql) => sql.begin((tx) => Array.from({ length: 3000 }, (_, id) => tx`insert into bulk values (${id})`)),
    ['select from bulk where id = 0', 'select from bulk where id = 2999'],
    [user(1)],
  ],
  'a 10,000-row insert': [
    (sql) => sql`insert into bulk ${sql(Array.from({ length: 10_000 }, (_, id) => ({ id, name: 'x' })))}`,
    ['select from bulk where id = 9999'],
    [user(1)],
  ],
  ...(isVersion4 && {
    'a batch': [
      (sql) => sql.batch([sql`update users set visits = 0 where id = ${1}`, sql`delete from jobs where id = ${20}`]),
      [user(1), 'select from jobs where id = 20'],
      [user(2)],
    ],
  }),
}

test.each(Object.entries(CASES))('%s', async (_, [write, waiting, offloaded]) => {
  await pauseAfterCatchingUp(cluster, sql)
  // A write that changes no row leaves a paused replica current.
  await cluster.primary.admin`insert into untouched values (1)`
  await write(sql)
  await expectRouting(sql, waiting, offloaded)
})

test.each<[string, string | ((sql) => unknown)]>([
  ['a row lock', 'select from jobs where id = 1 for update'],
  ['a call of pg_try_advisory_xact_lock()', (sql) => sql.begin((tx) => tx`select pg_try_advisory_xact_lock(1)`)],
  ['a write that tests a column that it sets', "update jobs set state = 'mine' where id = 1 and state = 'new'"],
  ['a write that tests a column that it sets', "update jobs set owner = coalesce(owner, 'me') where id = 2"],
  ['a write that tests a column that it sets', (sql) => sql`update jobs set id = ${200} where id = ${19}`],
  ['a write that tests a column that it sets', 'insert into jobs values (18) on conflict (id) do update set id = 201'],
  ['a write that reads a table', 'insert into jobs select 1 where not exists (select from jobs where id = 1)'],
  ['a write that reads a table', "update jobs set owner = 'me' where id = (select min(id) from jobs)"],
  ['an insert that met a conflict', 'insert into jobs values (1) on conflict do nothing'],
  ['a write that failed', (sql) => errorOf(sql`insert into jobs values (1)`)],
  ['a write that failed', (sql) => errorOf(sql.begin((tx) => tx`insert into jobs values (1)`))],
  ['log_change() may use a table', 'delete from audited where id = 9'],
  ['next_number() may use a table', 'insert into invoices (id) values (1)'],
  ['ruled has a rule', 'insert into ruled values (1)'],
  ['the command TRUNCATE', 'truncate bulk'],
  ['on purpose', '/* route: primary */ select 1'],
  ['', (sql) => sql.primary`select 1`],
])('everything waits, and the event says why: %s', async (cause, write) => {
  await pauseAfterCatchingUp(cluster, sql)
  await cluster.primary.admin`insert into untouched values (1)`
  await (typeof write === 'string' ? sql.unsafe(write) : write(sql))
  const events = []
  const record = (event) => events.push(event)
  sql.cluster.on('query', record)
  await until(async () => {
    expect(await isOffloaded(sql, 'table untouched')).toBe(false)
    return events.at(-1).waitedFor.startsWith('everything: ') && events.at(-1).waitedFor.includes(cause)
  }).finally(() => sql.cluster.off('query', record))
  expect(await isOffloaded(sql, 'table untouched')).toBe(false)
})

test('a serial key that is left to its default lies above the keys that were there', async () => {
  const client = await pausedClient()
  await client`insert into users (name) values ('first')`
  await client`insert into posts (title) values ('first')`
  await expectRouting(client, [], ['table untouched'])
  await pauseAfterCatchingUp(cluster, client)
  await client`insert into users (name) values (${'second'})`
  await client`insert into posts (id, title) values (default, ${'second'})`
  const [{ users, posts }] = await cluster.primary.admin`
    select (select id from users where name = 'second') as users, (select id from posts where title = 'second') as posts`
  await expectRouting(
    client,
    [user(users), `select from posts where id = ${posts}`],
    [user(1), 'select from posts where id = 1'],
  )
})

test('a column whose collation ignores case gives no keys', async ({ skip }) => {
  const [{ exact }] = await cluster.primary
    .admin`select collisdeterministic as exact from pg_collation where collname = 'ci'`
  skip(exact, 'the server was built without ICU')
  await pauseAfterCatchingUp(cluster, sql)
  await sql`insert into users (id, email) values (910, 'Z@x')`
  await expectRouting(sql, ["select from users where email = 'z@X'"], [user(1)])
})

describe('values count as they were sent', () => {
  test('an array that is emptied while its write runs', async () => {
    await pauseAfterCatchingUp(cluster, sql)
    const ids = [11]
    const written = sql`update users set visits = 9 where id = any(${ids}) and pg_sleep(0.05) is not null`.execute()
    await until(
      async () => (await cluster.primary.admin`select from pg_stat_activity where wait_event = 'PgSleep'`).length,
      1,
    ).catch(() => {})
    ids[0] = 12
    expect((await written).count).toBe(1)
    await expectRouting(sql, [user(11)], [user(12)])
  })

  test("a read's array and helper that change before it is sent", async () => {
    const client = await pausedClient({ max: 2 })
    await client`update users set visits = 1234 where id = ${13}`
    const read = (ids) => [
      client`select id, visits from users where id = any(${ids})`,
      client`select id, visits from users where ${client`id in ${client(ids)}`}`,
    ]
    await Promise.all(read([14]))
    await expectRouting(client, [], [user(14)])
    const busy = [1, 2, 3].map(() => client`select pg_sleep(0.05)`.execute())
    const ids = [14]
    const reads = read(ids).map((query) => query.execute())
    await new Promise(setImmediate)
    ids[0] = 13
    for (const [{ id, visits }] of await Promise.all(reads)) expect(id === 14 || visits === 1234).toBe(true)
    await Promise.all(busy)
  })

  test('a serializer, a typed parameter and a parameter that is used twice', async () => {
    const client = await pausedClient({
      types: { shifted: { to: 23, from: [23], serialize: (n) => `${n + 1}`, parse: Number } },
    })
    await client`update users set visits = visits + 1 where id = ${20}`
    await expectRouting(client, [user(21)], ['table posts'])
    expect(await isOffloaded(client, user('$1'), [20])).toBe(false)

    await pauseAfterCatchingUp(cluster, sql)
    await sql`insert into users (id, name) values (${sql.typed('901.6', 1700)}, 'r')`
    await expectRouting(sql, [user(902), "select from users where name = 'r'"], ["select from users where name = 's'"])
    expect(await isOffloaded(sql, `select $1::"char" from users where name = $1`, ['rs'])).toBe(false)
  })

  test("the driver's BigInt type and camel case keep their keys", async () => {
    const client = await pausedClient({ types: { bigint: postgres.BigInt }, transform: postgres.camel })
    await client`insert into comments ${client({ postId: 1n, body: 'x' })} returning id`
    const where = (condition) => `select from comments where ${condition}`
    await expectRouting(client, [where('post_id = 1')], [where('post_id = 2'), where(`id = '${TOKEN}'`)])
  })
})

test('Drizzle and Kysely get the benefit', async () => {
  const users = pgTable('users', { id: serial().primaryKey(), name: text() })
  const posts = pgTable('posts', { id: integer().primaryKey(), userId: integer('user_id'), title: text() })
  const usersRelations = relations(users, ({ many }) => ({ posts: many(posts) }))
  const postsRelations = relations(posts, ({ one }) => ({
    user: one(users, { fields: [posts.userId], references: [users.id] }),
  }))
  const client = await pausedClient({ reserve: 'lazy' })
  const db = drizzle(client, { schema: { users, posts, usersRelations, postsRelations } })
  const kysely = new Kysely({ dialect: new PostgresJSDialect({ postgres: client }) })
  const standby = raw`pg_is_in_recovery()`.as('standby')
  const reads = (id) => [
    db
      .select({ standby })
      .from(users)
      .leftJoin(posts, eq(posts.userId, users.id))
      .where(inArray(users.id, [id])),
    db.query.users.findMany({ where: eq(users.id, id), with: { posts: { limit: 3 } }, extras: { standby } }),
    kysely
      .selectFrom('posts as p')
      .select(kyselySql`pg_is_in_recovery()`.as('standby'))
      .where('p.user_id', '=', id)
      .execute(),
  ]
  const servers = async (id) => (await Promise.all(reads(id))).map(([row]) => row.standby)

  // A transaction whose definitions take long to look up counts as everything, so a busy machine may need a second round.
  let id = 500
  await until(async () => {
    await pauseAfterCatchingUp(cluster, client)
    await db.transaction((tx) => tx.insert(posts).values({ id: id++, userId: 21, title: 'a' }).returning())
    await kysely
      .transaction()
      .execute((tx) => tx.updateTable('posts').set({ title: 'b' }).where('user_id', '=', 22).execute())
    return (await servers(23)).every(Boolean)
  })
  expect([await servers(21), await servers(22)].flat()).not.toContain(true)
})

test("wait_for: 'all' waits for every write, and pgsql-ast-parser for the table", async () => {
  const all = await pausedClient({ wait_for: 'all' })
  await all`update users set visits = 0 where id = 1`
  await expectRouting(all, ['table untouched'], [])

  const coarse = await pausedClient({ parser: 'pgsql-ast-parser' })
  const readsReplica = async (table) =>
    (await coarse`select pg_is_in_recovery() as standby, count(*) from ${coarse(table)}`)[0].standby
  await coarse`update users set visits = visits + 1 where id = ${1}`
  await until(() => readsReplica('untouched'))
  expect(await readsReplica('users')).toBe(false)
  await coarse`update jobs set state = 'x' where state = 'new' and id = 9`
  expect(await readsReplica('untouched')).toBe(false)
})

test.each([
  ['the pool', (sql) => sql],
  ['sql.primary', (sql) => sql.primary],
])('DDL takes effect at once, also from inside a function on %s', async (_, target) => {
  await sql.unsafe(`drop table if exists late; create table late (id int);
    create or replace function watch_late() returns void language plpgsql as $$ begin
      execute 'create trigger log_change after insert on late execute function log_change()'; end $$`)
  await pauseAfterCatchingUp(cluster, sql)
  await sql`insert into late values (1)`
  await expectRouting(sql, [], ['table log'])
  await target(sql)`select watch_late()`
  await pauseAfterCatchingUp(cluster, sql)
  await sql`insert into late values (1)`
  await expectRouting(sql, ['table log'], [])
})

test('the event and sql.route name tables and columns, and no value', async () => {
  const client = await pausedClient()
  await client`insert into users (name) values (${'secret'})`
  await expectRouting(client, [], ['table posts'])
  const events = recordEvents(client, 'query')
  await client`select from users where name = ${'secret'}`
  await client`select from users where name = ${'other'}`
  expect(events.map(({ waitedFor }) => waitedFor)).toEqual(['table users', null])

  const footprintOf = async (text) => (await client.route(text)).footprint
  expect(await footprintOf('delete from posts where id = $1')).toEqual({
    tables: [
      { name: 'posts', keys: ['id'] },
      { name: 'comments', keys: [] },
    ],
    everything: null,
  })
  expect(await footprintOf("select from users where name = 'secret'")).toEqual({
    tables: [{ name: 'users', keys: ['name'] }],
    everything: null,
  })
  expect(await footprintOf('insert into ruled values (1)')).toEqual({ tables: [], everything: 'ruled has a rule' })
})

test('a name stands for the tables of every tenant, however many there are', async () => {
  await cluster.primary.admin.unsafe(`set local role app; do $$ begin for n in 1..120 loop
      execute format('create schema tenant%s create table notes (id int) create table drafts (id int)', n);
    end loop; end $$;
    create trigger log_change after delete on tenant120.notes execute function log_change();
    alter table tenant120.drafts set unlogged`)
  const client = await pausedClient()
  const asTenant = (run) => client.with({ settings: { search_path: 'tenant120, public' } }, run)
  expect((await client.route('table drafts')).reason).toBe('tenant120.drafts is unlogged')
  await asTenant(() => client`insert into notes values (1)`)
  await expectRouting(client, ['table tenant120.notes'], ['select from tenant120.notes where id = 2', 'table log'])
  await asTenant(() => client`delete from notes where id = 1`)
  await expectRouting(client, ['table log'], [])
})

test('a row that another process has inserted, and this one has updated by id, is in the list', async () => {
  const client = await pausedClient()
  const list = () => client`select id, views from posts where user_id = ${44}`
  await client`update posts set views = 1 where id = ${1}`
  await expectRouting(client, [], ['table untouched'])
  await cluster.primary.admin`insert into posts (id, user_id) values (700, 44)`
  await client`update posts set views = 7 where id = ${700}`
  expect([...(await list())]).toContainEqual({ id: 700, views: 7 })
})

test('a column that a stock trigger keeps counts as changed', async () => {
  const client = await pausedClient()
  await client`update documents set body = 'zebra' where id = ${1}`
  await expectRouting(client, [], ['select from documents where id = 2'])
  expect(await client`select id from documents where words @@ to_tsquery('english', 'zebra')`).toHaveLength(1)
  await client`update documents set body = 'yak' where id = ${1} and words @@ to_tsquery('english', 'zebra')`
  await expectRouting(client, ['table untouched'], [])
})

test('a result that arrives in batches gives no keys and no count', async () => {
  const client = await pausedClient()
  await client`delete from jobs where id > 10 and id < 17 returning id`.cursor(4, () => {})
  await expectRouting(client, ['select from jobs where id = 11'], ['table untouched'])
  await client`update jobs set state = 'taken' where state = 'new' and id in (7, 8) returning id`.cursor(2, () => {})
  await expectRouting(client, ['table untouched'], [])
})

test.each([
  ['setval', "select setval('numbered_id_seq', 1)"],
  ['TRUNCATE', 'truncate numbered restart identity'],
])('%s through sql.primary voids what is known of a sequence', async (_, text) => {
  const client = await pausedClient()
  await client`insert into numbered select from generate_series(1, 5)`
  await until(async () => {
    await pauseAfterCatchingUp(cluster, client)
    await client`insert into numbered default values`
    return isOffloaded(client, 'select from numbered where id = 2')
  })
  await client.primary.unsafe(text)
  await pauseAfterCatchingUp(cluster, client)
  await client`insert into numbered default values`
  await expectRouting(client, ['select from numbered where id in (1, 2)'], ['table untouched'])
})

test('a temporary table hides its namesake also where the server cuts the name', async () => {
  const name = 'é'.repeat(31)
  await cluster.replicas[0].resumeReplay()
  const client = connect(cluster, { max: 1, max_wait: 10 })
  await client.unsafe(`create table ${name} as select 'permanent' as kind`)
  await client.unsafe(`create temporary table "${name}étoo long" as select 'temporary' as kind`)
  for (const written of [name, `${name}è`])
    expect((await client.unsafe(`select kind from ${written}`))[0].kind).toBe('temporary')
})
