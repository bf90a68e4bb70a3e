import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { setImmediate } from 'node:timers/promises'
import { from as copyFrom, to as copyTo } from 'pg-copy-streams'
import Cursor from 'pg-cursor'
import QueryStream from 'pg-query-stream'
import { until } from '../harness/until.js'
import { inTurn, one, outcome, withClient } from './support.js'

/** Each case returns what it saw, which must be the same on pg and on ours. `items` starts with three rows. */

const called = (call) => new Promise((resolve) => call((...args) => resolve(args)))
const counters = ({ totalCount, idleCount, waitingCount }) => ({ totalCount, idleCount, waitingCount })

/** Leaves out, on pg 8.11, a step at which the bare driver hangs or throws there, or that it gained later. */
const sinceLowest = (step) => (process.env.PG_PACKAGE === 'pg-lowest' ? [] : [step])

function thrown(call) {
  try {
    return call()
  } catch (error) {
    return error
  }
}

/** Run on a pool, a checked-out client and a Client. */
export const QUERY_CASES = {
  'text and values': (db) =>
    inTurn(
      db,
      'select * from items order by id',
      ['select name from items where id = $1', [2]],
      ['insert into items (name) values ($1) returning *', ['four']],
      ['select count(*) from items where id = any($1)', [[1, 4]]],
      'update items set name = upper(name)',
      'select * from items order by id',
      'delete from items where false',
    ),
  'values of every kind': (db) =>
    db.query(
      'select $1::timestamptz a, $2::bytea b, $3::jsonb c, $4::int[] d, $5::text e, $6::int8 f, $7::text g, $8::bool h, 1.5 i, $9::interval j',
      [
        new Date(86_400_000),
        Buffer.from('ab'),
        { a: [1] },
        [[1], [null]],
        undefined,
        2n ** 60n,
        { toPostgres: () => 'own' },
        true,
        '1 day',
      ],
    ),
  'several statements, and none': (db) =>
    inTurn(
      db,
      'select 1 a; select 2 b',
      "insert into items (name) values ('x'); select count(*) from items",
      '',
      ';',
      '-- a comment',
    ),
  'a configuration object': (db) =>
    inTurn(
      db,
      { text: 'select id, name from items where id = $1', values: [1], rowMode: 'array' },
      [{ text: 'select $1::int n', values: [1] }, [2]],
      { text: 'select id from items order by 1', types: { getTypeParser: () => (text) => `<${text}>` } },
      { text: 'select id from items order by 1', rows: 2 },
      { text: 'select 1 n', queryMode: 'extended' },
      { text: 'select $1::int n', values: [7], binary: true },
      ...sinceLowest(Object.freeze({ text: 'select $1::int n', values: Object.freeze([3]) })),
    ),
  'named statements': (db) =>
    inTurn(
      db,
      ...[1, 2, 3].map((id) => ({ name: 'by id', text: 'select name from items where id = $1', values: [id] })),
      { name: 'by id', values: [1] },
      { name: 'by id', text: 'select 2' },
      { name: 'broken', text: 'select nonsense' },
      { name: 'broken', text: 'select 1 mended' },
    ),
  callbacks: async (db) => [
    await called((done) => db.query('select 1 n', done)),
    await called((done) => db.query('select $1::int n', [2], done)),
    await called((done) => db.query({ text: 'select 3 n' }, done)),
    await called((done) => db.query('select nonsense', done)),
    db.query('select 1', () => {}),
    await db.query('select 4 n'),
  ],
  "the server's errors": (db) =>
    inTurn(
      db,
      'select * from missing',
      'selec',
      'select 1 / 0',
      "insert into items values (1, 'again')",
      ['select $1::int', ['x']],
      ['select $1::int, $2::int', [1]],
      ['select 1; select $1', [1]],
      'select 1 n',
    ),
  "the driver's errors": (db) => {
    const failing = () => {
      throw new RangeError('mine')
    }
    return inTurn(
      db,
      {},
      { text: 'select $1', values: 'x' },
      ...sinceLowest(['select $1::text', [{ toPostgres: failing }]]),
      { text: 'select 1', types: { getTypeParser: () => failing } },
      'copy items from stdin',
      'select 1 n',
    )
  },
  query_timeout: (db) => inTurn(db, { text: 'select pg_sleep(0.2)', query_timeout: 20 }, 'select 1 n'),
  'a function that writes': (db) => inTurn(db, 'select add_item()', 'select disguised()', 'select count(*) from items'),
  'a setting': (db) =>
    inTurn(
      db,
      "set time zone 'Asia/Tokyo'",
      "select '2020-01-01Z'::timestamptz::text t",
      'show timezone',
      "select set_config('app.user', 'ann', false)",
      "select current_setting('app.user') u",
      'reset timezone',
      "select '2020-01-01Z'::timestamptz::text t",
      "set time zone 'Nowhere'",
    ),
  'a temporary table': (db) =>
    inTurn(
      db,
      'create temp table items (n int)',
      'insert into items values (9)',
      'select * from items',
      'drop table items',
      'select count(*) from items',
    ),
  'a raw transaction': (db) =>
    inTurn(
      db,
      'begin',
      "insert into items (name) values ('kept')",
      'savepoint a',
      "insert into items (name) values ('lost')",
      'select count(*) from items',
      'rollback to a',
      'commit',
      'begin',
      'delete from items',
      'rollback',
      'select name from items order by id',
    ),
  'the last value of a sequence': (db) =>
    inTurn(db, "insert into items (name) values ('x')", 'select lastval()', "select currval('items_id_seq')"),
  'PREPARE and DECLARE': (db) =>
    inTurn(
      db,
      'prepare p as select 1 n',
      'execute p',
      'declare c cursor with hold for select id from items order by 1',
      'fetch 2 c',
      'fetch 2 c',
    ),
  'an advisory lock': (db) => inTurn(db, 'select pg_advisory_lock(4)', 'select 1 n', 'select pg_advisory_unlock(4)'),
  'statements that refuse a transaction': (db) =>
    inTurn(db, "set work_mem = '5MB'", 'vacuum items', 'create index concurrently on items (name)', 'show work_mem'),
}

/** Run on a checked-out client and a Client. */
export const CLIENT_CASES = {
  'queries keep their order without being awaited': (client) =>
    Promise.all(
      [
        'select count(*) from items',
        "insert into items (name) values ('x')",
        'select count(*) from items',
        'select nonsense',
        'delete from items',
        'select count(*) from items',
      ].map((text) => outcome(client.query(text))),
    ),
  'values may be changed after the call': (client) => {
    const values = [1, { n: 1 }]
    const result = client.query('select $1::int a, $2::json b', values)
    values[0] = 2
    values[1].n = 2
    return result
  },
  'bad arguments': (client) => [
    thrown(() => client.query(null)),
    ...sinceLowest({ text: 'select 1', callback: 1 }).map((config) => thrown(() => client.query(config))),
  ],
  'a failed transaction': async (client) => {
    const seen = []
    for (const text of ['begin', 'select 1 / 0', 'select 1', 'commit', 'select 1 n']) {
      seen.push(await outcome(client.query(text)))
      if (text !== 'select 1 / 0') seen.push(client.getTransactionStatus?.())
    }
    return seen
  },
  'a setting that is rolled back': (client) =>
    inTurn(
      client,
      "set work_mem = '5MB'",
      'begin',
      "set work_mem = '6MB'",
      'rollback',
      "select current_setting('work_mem') m",
    ),
  'a named statement that fails is still prepared': (client) =>
    inTurn(client, { name: 'n', text: 'select 1 / $1::int n', values: [0] }, { name: 'n', values: [1] }),
  'its own type parsers': async (client) => {
    client.setTypeParser(23, (text) => `int ${text}`)
    return [
      await client.query('select id from items order by 1'),
      client.getTypeParser(23)('5'),
      client.escapeLiteral("a'b"),
    ]
  },
  notices: async (client) => {
    const notices = []
    client.on('notice', ({ message, severity }) => notices.push([severity, message]))
    await inTurn(client, 'select noisy()', "do $$ begin raise warning 'two'; end $$", 'commit')
    return notices
  },
  notifications: async (client) => {
    await client.query('listen news')
    const heard = once(client, 'notification')
    await client.query("select pg_notify('news', 'hello')")
    const [{ channel, payload, processId }] = await heard
    return [channel, payload, processId === client.processID]
  },
  'a Query with events': async (client, { pg }) => {
    const query = new pg.Query('select id from items order by 1')
    const rows = []
    const returned = client.query(query).on('row', (row) => rows.push(row))
    const [result] = await once(query, 'end')
    return [returned === query, rows, result, await once(client.query(new pg.Query('select nonsense')), 'error')]
  },
  'a cursor': async (client) => {
    const cursor = client.query(new Cursor('select id from items where id > $1 order by 1', [0], { rowMode: 'array' }))
    const pages = [await cursor.read(2), await cursor.read(2), await cursor.read(2)]
    await cursor.close()
    return [pages, await client.query('select 1 n')]
  },
  'cursors that are closed early': async (client) => {
    await client.query(new Cursor('select id from items')).close()
    const cursor = client.query(new Cursor('select generate_series(1, 100) n'))
    const after = client.query('select 1 n')
    const page = await cursor.read(2)
    await cursor.close()
    return [page, await after]
  },
  'cursors that fail or write': async (client) => {
    const seen = []
    for (const text of [
      'select nonsense',
      'select 1 / (3 - generate_series(1, 5)) n',
      'select disguised()',
      'delete from items where id = 1 returning id',
      'update items set name = null',
    ]) {
      const cursor = client.query(new Cursor(text))
      seen.push(await outcome(cursor.read(2)), await outcome(cursor.read(2)))
    }
    return [seen, await client.query('select * from items order by 1')]
  },
  'a query stream': async (client) => {
    const rows = await client
      .query(new QueryStream('select generate_series(1, 250) n', [], { batchSize: 40 }))
      .toArray()
    for await (const _ of client.query(new QueryStream('select generate_series(1, 1000)'))) break
    return [
      rows,
      await outcome(client.query(new QueryStream('select 1 / 0')).toArray()),
      await client.query('select 1 n'),
    ]
  },
  'COPY in and out': async (client) => {
    await client.query("set datestyle = 'German'")
    const into = client.query(copyFrom('copy items (name) from stdin'))
    await pipeline(Readable.from(['a\n', 'b\n']), into)
    const count = await one(client, 'select count(*) from items')
    const out = await client
      .query(copyTo("copy (select *, date '2020-01-02' from items order by 1) to stdout"))
      .toArray()
    return [into.rowCount, count, Buffer.concat(out).toString()]
  },
  'a large COPY with a slow reader, between two queries': async (client) => {
    const [before, hash] = [await one(client, 'select 1'), createHash('md5')]
    for await (const chunk of client.query(
      copyTo('copy (select md5(n::text) from generate_series(1, 50000) n) to stdout'),
    ))
      await setImmediate(hash.update(chunk))
    return [before, hash.digest('hex'), await one(client, "select length(repeat('x', $1))", [10])]
  },
  'a COPY that fails': async (client) => [
    await outcome(pipeline(Readable.from(['x\ty\n']), client.query(copyFrom('copy items from stdin')))),
    await outcome(client.query(copyTo('copy missing to stdout')).toArray()),
    await client.query('select count(*) from items'),
  ],
  'its backend is terminated in a transaction': async (client, { primary }) => {
    const errors = []
    client.on('error', (error) => errors.push(error))
    await client.query('begin')
    const ended = new Promise((resolve) => client.once('end', resolve))
    await primary.admin`select pg_terminate_backend(${client.processID})`
    await ended
    return [errors[0], await outcome(client.query('commit'))]
  },
  'a cancel by processID in a transaction': async (client, { primary }) => {
    await client.query('begin')
    const running = outcome(client.query('select pg_sleep(20)'))
    await until(
      async () =>
        (await primary.admin`select from pg_stat_activity where pid = ${client.processID} and wait_event = 'PgSleep'`)
          .length,
    )
    await primary.admin`select pg_cancel_backend(${client.processID})`
    return [await running, await client.query('rollback')]
  },
}

/** These make their own pools and clients, from `pg` and `options`. */
export const POOL_CASES = {
  'counters and events': async ({ pool }) => {
    const db = pool({ max: 2 })
    const seen = []
    for (const name of ['connect', 'acquire', 'release', 'remove']) db.on(name, () => seen.push(name))
    const [first, second] = [await db.connect(), await db.connect()]
    const third = db.connect()
    seen.push(counters(db))
    first.release()
    seen.push((await third) === first, counters(db))
    first.release()
    second.release(true)
    await once(db, 'remove')
    seen.push(
      thrown(() => second.release()),
      counters(db),
    )
    await db.query('select 1')
    const beforeEnd = [...seen]
    await db.end()
    return [beforeEnd, counters(db), db.ended]
  },
  'connect with a callback': async ({ pool }) => {
    const db = pool()
    const [error, client, done] = await called((callback) => db.connect(callback))
    const result = await client.query('select 1 n')
    done()
    return [error, result, counters(db)]
  },
  'release with an error drops the session': async ({ pool }) => {
    const db = pool({ max: 1 })
    const client = await db.connect()
    await inTurn(client, "set work_mem = '5MB'", 'create temp table mine ()', 'begin', 'delete from items')
    client.release(new Error('spoilt'))
    return inTurn(db, 'show work_mem', 'select count(*) from items', 'select from mine')
  },
  'a session outlives a release': async ({ pool }) => {
    const db = pool({ max: 1 })
    await withClient(db, (client) => inTurn(client, "set work_mem = '5MB'", 'create temp table mine ()'))
    return inTurn(db, "select current_setting('work_mem') m", 'select from mine')
  },
  "one client's settings and names are not another's": async ({ pool }) => {
    const db = pool()
    const use = (client, memory) =>
      inTurn(client, `set work_mem = '${memory}'`, { name: 'n', text: `select '${memory}' m` })
    const read = (client) => inTurn(client, "select current_setting('work_mem') m", { name: 'n' })
    return withClient(db, (first) =>
      withClient(db, async (second) => [
        await use(first, '5MB'),
        await use(second, '6MB'),
        await read(first),
        await read(second),
        await db.query('show work_mem'),
      ]),
    )
  },
  'set-up on connect': async ({ pool }) => {
    const db = pool({
      onConnect: (client) => client.query("set work_mem = '5MB'"),
      verify: (client, done) => client.query('select 1', (error) => done(error)),
    })
    db.on('connect', (client) => client.setTypeParser(25, (text) => `<${text}>`))
    return Promise.all([1, 2, 3].map(() => db.query("select current_setting('work_mem') m")))
  },
  'a named statement after its table has changed': async ({ pool }) => {
    const db = pool({ max: 1 })
    const query = { name: 'all', text: 'select * from items where id = 1 for update' }
    return inTurn(db, query, 'alter table items add more int', query, query, 'discard all', 'select 1 n')
  },
  'options for the connection': async ({ pool }) => {
    const db = pool({
      application_name: 'shop',
      statement_timeout: 150,
      options: '-c work_mem=7MB',
      types: { getTypeParser: () => (text) => `<${text}>` },
    })
    return inTurn(
      db,
      "select current_setting('application_name') a, current_setting('work_mem') m",
      'select pg_sleep(5)',
    )
  },
  'query_timeout as an option': ({ pool }) => inTurn(pool({ query_timeout: 500 }), 'select pg_sleep(5)'),
  'a full pool times out': async ({ pool }) => {
    const db = pool({ max: 1, connectionTimeoutMillis: 1000 })
    return withClient(db, () => Promise.all([outcome(db.connect()), outcome(db.query('select 1'))]))
  },
  'maxUses and idleTimeoutMillis': async ({ pool }) => {
    const db = pool({ maxUses: 2, idleTimeoutMillis: 30 })
    const seen = []
    for (let use = 0; use < 3; use++) seen.push(await one(db, 'select 1'), db.totalCount)
    await until(() => db.totalCount === 0)
    return seen
  },
  'a pool and a client behind a Proxy': async ({ pool, pg, options }) => {
    const real = pool()
    const lazy = new Proxy({}, { get: (_, key) => real[key] })
    const traced = new Proxy(new pg.Client(options), {})
    await traced.connect()
    const seen = [
      await one(lazy, 'select 1'),
      await withClient(lazy, (client) => one(new Proxy(client, {}), 'select 2')),
    ]
    seen.push(await one(traced, 'select 3'), typeof traced.processID, traced.getTransactionStatus?.())
    return [seen, await traced.end(), await new Proxy(real, {}).end()]
  },
  'an idle time that no timer takes': async ({ pool }) => {
    const db = pool({ idleTimeoutMillis: 'long' })
    await one(db, 'select 1')
    await until(() => db.totalCount === 0)
    return counters(db)
  },
  'idle clients go in turn, down to min': async ({ pool }) => {
    const db = pool({ min: 1, idleTimeoutMillis: 50 })
    const clients = await Promise.all([db.connect(), db.connect(), db.connect(), db.connect()])
    const removed = []
    db.on('remove', (client) => removed.push(clients.indexOf(client)))
    for (const index of [2, 0]) clients[index].release()
    await until(() => removed.length === 2)
    const whileHeld = counters(db)
    for (const index of [3, 1]) clients[index].release()
    await until(() => removed.length === 3)
    return [removed.slice(0, 2).sort(), removed[2], whileHeld, counters(db), await one(db, 'select 1')]
  },
  end: async ({ pool }) => {
    const db = pool()
    const client = await db.connect()
    const ended = db.end()
    const late = await inTurn(client, "insert into items (name) values ('x')", 'select count(*) from items')
    client.release()
    return [
      late,
      await ended,
      await outcome(db.query('select 1')),
      await outcome(db.connect()),
      await outcome(db.end()),
      await called((done) => pool().end(done)),
    ]
  },
  'end leaves no connection': async ({ pool, servers }) => {
    const db = pool({ application_name: 'leaving' })
    await inTurn(db, 'select 1', 'delete from items', 'select 1', 'listen news')
    await db.end()
    for (const { admin } of servers)
      await until(async () => !(await admin`select from pg_stat_activity where application_name = 'leaving'`).length)
    return counters(db)
  },
  'an idle client loses its backend': async ({ pool, primary }) => {
    const db = pool()
    const { pid } = (await db.query("insert into items (name) values ('x') returning pg_backend_pid() pid")).rows[0]
    const failed = once(db, 'error')
    await primary.admin`select pg_terminate_backend(${pid})`
    const [{ code }, client] = await failed
    return [code, typeof client.query, counters(db), await db.query('delete from items')]
  },
  'a function or a Query given to pool.query': async ({ pool, pg }) => [
    await called((done) => pool().query(done)),
    ...(await inTurn(pool(), ...sinceLowest(new pg.Query('select 1 n')))),
  ],
  'a wrong password': ({ pool, options }) =>
    Promise.all(
      [(db) => db.query('select 1'), (db) => db.connect()].map((use) =>
        outcome(use(pool({ connectionString: options.connectionString.replace('p4ss', 'wrong') }))),
      ),
    ),
  'a password from a function': ({ pool, primary }) =>
    pool({
      connectionString: undefined,
      host: '127.0.0.1',
      port: primary.port,
      user: 'app',
      database: 'app',
      password: async () => 'p4ss/w@rd',
    }).query('select current_user'),
  "a Client's life": async ({ pg, options }) => {
    const client = new pg.Client(options)
    const seen = []
    for (const name of ['connect', 'end']) client.on(name, () => seen.push(name))
    client.connection.on(
      'parameterStatus',
      ({ parameterName: name, parameterValue }) => name === 'server_version' && seen.push(parameterValue),
    )
    const early = client.query('select 1 n')
    seen.push(sinceLowest((await client.connect()) === client), await early, await outcome(client.connect()))
    const cut = outcome(client.query('select pg_sleep(0.5)'))
    await client.end()
    await until(() => seen.includes('end'))
    return [
      seen,
      await cut,
      await outcome(client.query('select 1')),
      await client.end(),
      client.user,
      client.database,
      client.port,
    ]
  },
  "a Client reads an earlier Client's write": async ({ pg, options }) => {
    const seen = []
    for (const text of ['delete from items', 'select count(*) from items']) {
      const client = new pg.Client(options)
      await client.connect()
      seen.push(await client.query(text))
      await client.end()
    }
    return seen
  },
}
