import Redis from 'ioredis'
import { createClient, createCluster } from 'redis'
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { checkWriteLog, RedisConnection } from '../../src/consistency/shared-log/redis.js'
import { handler } from '../../src/integrations/http/index.js'
import { sharded } from '../../src/integrations/sharding/index.js'
import { freePort } from '../harness/ports.js'
import { hasRedis, startRedis } from '../harness/redis.js'
import { connect, recordingLogger, relayTo, sharedCluster, until, untilRunning } from '../support/index.js'
import { sharedFleet } from './fleet.js'

// The faults of Redis under load are in write-log-history.release.test.ts.

describe.runIf(hasRedis)('write_log', () => {
  const cluster = sharedCluster({
    replicas: 1,
    schema: `
      create table users (id int primary key, name text); insert into users select generate_series(1, 1000), 'old';
      create table jobs (id int primary key); create table audit (id int); create table notes (id int);
      create function audit() returns trigger language plpgsql as 'begin insert into audit values (new.id); return new; end'`,
  })
  // Clients in one process see each other's writes anyway, so the writer is another process, and on the other driver.
  const fleet = sharedFleet('pg')
  let redis: Awaited<ReturnType<typeof startRedis>>
  let lastId = 1

  const OPTIONS = { max_lag: 600, max_wait: 0 }
  const FRESH = { name: 'new', standby: false }
  const RENAME = "update users set name = 'new' where id = $1"
  const find = async (sql, id = lastId) =>
    (await sql`select name, pg_is_in_recovery() as standby from users where id = ${id}`)[0]
  const untilOffloaded = (sql) => until(async () => (await find(sql, 1)).standby)
  const openWriter = (options = {}) =>
    fleet[0].open({
      primary: cluster.primary.url,
      replicas: [cluster.replicas[0].url],
      write_log: redis.url,
      ...OPTIONS,
      ...options,
    })
  const rename = () => fleet[0].run(RENAME, ++lastId)
  const logKey = async () => (await redis.command('KEYS', 'postgres-resolver:log:*'))[0]

  /** A reader whose replica is then paused, so that it lacks exactly the writes that follow. */
  async function pausedReader(options = {}) {
    const sql = connect(cluster, { write_log: redis.url, ...OPTIONS, ...options })
    // The writer's first statement may count as everything, while it loads its parser.
    await rename()
    await until(async () => (await find(sql)).standby)
    await cluster.replicas[0].pauseReplay()
    return sql
  }

  beforeAll(async () => {
    redis = await startRedis()
    await openWriter()
  })
  afterEach(() => cluster.replicas[0].resumeReplay())
  afterAll(() => redis.stop())

  test("a read sees another process's write, in a session and a transaction too, and waits for no other", async () => {
    const sql = await pausedReader()
    for (const write of [rename, () => fleet[0].inTransaction(RENAME, ++lastId)]) {
      await write()
      expect([await find(sql), await sql.session(() => find(sql)), await sql.replica.begin(find)]).toEqual([
        FRESH,
        FRESH,
        FRESH,
      ])
      expect(await find(sql, 1)).toEqual({ name: 'old', standby: true })
      expect(await sql.with({ consistency: 'eventual' }, () => find(sql))).toEqual({ name: 'old', standby: true })
    }
    expect(sql.cluster.status().writeLog).toEqual({ state: 'up', error: null, failures: 0 })
  })

  test('a worker that pops a job sees its rows, though the producer has not yet heard of its commit', async () => {
    const relay = await relayTo(cluster.primary)
    await openWriter({ primary: relay.url, health: { timeout: 30 } })
    onTestFinished(() => openWriter())
    const produce = `with renamed as (${RENAME}) insert into jobs values ($1)`
    await fleet[0].run(produce, ++lastId)
    const pop = (sql) => sql`delete from jobs where id = ${lastId} returning id`
    const sql = await pausedReader()
    // The producer's statement waits for a lock, and its answer is then held back on the way.
    const { producing } = await cluster.primary.admin.begin(async (tx) => {
      await tx`select from users where id = ${++lastId} for update`
      const producing = fleet[0].run(produce, lastId)
      await untilRunning(cluster.primary, 'with renamed')
      relay.hold()
      return { producing }
    })
    await until(async () => (await pop(sql)).length === 1)
    expect(await find(sql)).toEqual(FRESH)
    expect((await find(sql, 1)).standby).toBe(true)
    relay.deliver()
    await producing
  })

  test("a trigger that one process adds counts for another's very next write", async () => {
    const sql = connect(cluster, { write_log: redis.url, ...OPTIONS })
    const audited = async () => (await sql`select count(*)::int as count, pg_is_in_recovery() as standby from audit`)[0]
    const addNote = () => fleet[0].run('insert into notes values ($1)', 1)
    await addNote()
    await sql`create trigger audit after insert on notes for each row execute function audit()`
    await until(async () => (await audited()).standby)
    await cluster.replicas[0].pauseReplay()
    await addNote()
    expect(await audited()).toEqual({ count: 1, standby: false })
  })

  test('a process without replicas announces its writes by key', async () => {
    await openWriter({ replicas: [] })
    onTestFinished(() => openWriter())
    const sql = await pausedReader()
    await rename()
    expect([await find(sql), (await find(sql, 1)).standby]).toEqual([FRESH, true])
  })

  test('Redis holds one key that expires, with no name, value or SQL, in the pinned format', async () => {
    await pausedReader()
    await fleet[0].run("update users set name = 'new' where id = $1", 42)
    const key = await logKey()
    expect([await redis.command('KEYS', '*'), (await redis.command('TTL', key)) > 0]).toEqual([[key], true])
    const stored = await redis.command('HGETALL', key)
    for (let at = 0; at < stored.length; at += 2) {
      expect(stored[at]).toMatch(/^(server|epoch|clock|all|any|ddl|[tk][\da-f]{1,5})$/)
      expect(stored[at + 1]).toMatch(/^([\da-f]{40}|\d{16}|(([\w-]{8})*:\d{16} ?)+)$/)
    }
    // The fields for the table `users`, and for its row with the id 42.
    expect(await redis.command('HMGET', key, 't4cf6', 'k1b319')).toEqual([
      expect.stringContaining('vsIrpK2S:'),
      expect.stringMatching(/^:\d{16}$/),
    ])
  })

  test.each([
    ['a key of another type', (key) => redis.command('SET', key, 'garbage')],
    ['a header from the far future', (key) => redis.command('HSET', key, 'clock', '9e99', 'epoch', 'x')],
    [
      'fields that are not ours',
      (key) => redis.command('HSET', key, 't4cf6', '\xff garbage', 'all', ':9999999999999999'),
    ],
    ['nothing at all', (key) => redis.command('DEL', key)],
  ])('with %s in place of the log, no read is stale and offload returns', async (_, spoil) => {
    const logger = recordingLogger()
    const sql = await pausedReader({ logger })
    await rename()
    await spoil(await logKey())
    expect([await find(sql), await find(sql)]).toEqual([FRESH, FRESH])
    await cluster.replicas[0].resumeReplay()
    await untilOffloaded(sql)
    expect(logger.lines.filter(({ level, event }) => level === 'warn' && event === 'write-log')).toHaveLength(1)
  })

  test('a writer that is cut off from Redis holds its answer until the replica has the write, and owns up later', async () => {
    const relay = await relayTo(redis)
    await openWriter({ write_log: `redis://127.0.0.1:${relay.port}` })
    onTestFinished(() => openWriter())
    const sql = await pausedReader()
    await cluster.replicas[0].resumeReplay()
    await cluster.replicas[0].delayReplay(100)
    onTestFinished(() => cluster.replicas[0].delayReplay(0))
    relay.hangUp()
    for (let round = 0; round < 3; round++) {
      await rename()
      expect((await find(sql)).name).toBe('new')
    }
    await cluster.replicas[0].pauseReplay()
    await rename()
    relay.restore()
    await until(async () => (await fleet[0].status()).state === 'up')
    expect(await find(sql)).toEqual(FRESH)
  })

  test.each([
    ['redis', async () => [await createClient({ url: redis.url }).connect(), 'destroy']],
    ['ioredis', async () => [new Redis(redis.url), 'disconnect']],
  ])(
    'a client of the package %s does in place of a URL, also while Redis is frozen, and is left open',
    async (_, make) => {
      const [client, close] = await make()
      onTestFinished(() => client[close]())
      const sql = await pausedReader({ write_log: client, logger: recordingLogger() })
      await rename()
      expect([await find(sql), (await find(sql, 1)).standby]).toEqual([FRESH, true])
      redis.freeze()
      onTestFinished(redis.thaw)
      expect([await find(sql), sql.cluster.status().writeLog.state]).toEqual([FRESH, 'down'])
      redis.thaw()
      await until(() => sql.cluster.status().writeLog.state === 'up')
      await sql.end()
      expect(await client.ping()).toBe('PONG')
    },
  )

  test('a job that could not announce its write does so as it ends', async () => {
    const relay = await relayTo(redis)
    await openWriter({ replicas: [], write_log: `redis://127.0.0.1:${relay.port}` })
    const sql = await pausedReader()
    relay.hangUp()
    await rename()
    relay.restore()
    // Opening another client ends this one, before its next retry.
    await openWriter()
    expect(await find(sql)).toEqual(FRESH)
  })

  test('it holds for a shard inside the HTTP middleware, with no token', async () => {
    const shards = sharded({ shards: { only: await pausedReader() } })
    const respond = handler(shards, async () => Response.json(await shards.withKey(1, () => find(shards))))
    await rename()
    expect(await (await respond(new Request('http://localhost/'))).json()).toEqual(FRESH)
  })

  test('end closes the connection to Redis', async () => {
    const relay = await relayTo(redis)
    const sql = connect(cluster, { write_log: `redis://127.0.0.1:${relay.port}` })
    await sql`delete from jobs where id = 0`
    expect(relay.connections()).toBe(1)
    await sql.end()
    await until(() => relay.connections() === 0)
    expect(relay.accepted()).toBe(1)
  })

  test('a URL works with either package, a refusal names its cause, and a missing package says what to install', async () => {
    const outcome = async (url: string, packages: string[]) => {
      const connection = new RedisConnection(url, packages)
      const reply = connection.run('scratch', { reset: false, edits: {}, reads: ['all'] })
      return reply
        .then(
          () => 'works',
          (error) => connection.describe(error),
        )
        .finally(() => connection.close())
    }
    onTestFinished(() => redis.command('DEL', 'scratch'))
    for (const name of ['redis', 'ioredis']) {
      expect(await outcome(redis.url, [name])).toBe('works')
      expect(await outcome(redis.url.replace('//', '//nobody:wrong@'), [name])).toMatch(/^WRONGPASS/)
    }
    expect(await outcome(redis.url, [])).toContain('npm install redis')
  })

  test("Redis Cluster works through either package's cluster client", async () => {
    // The cluster's bus would listen 10,000 above the server's port, where an outgoing connection may be.
    const bus = ['--cluster-port', `${await freePort()}`, '--cluster-announce-ip', '127.0.0.1']
    const node = await startRedis('--cluster-enabled', 'yes', ...bus)
    onTestFinished(node.stop)
    await node.command('CLUSTER', 'ADDSLOTS', ...Array(16_384).keys())
    await until(async () => /cluster_state:ok/.test(await node.command('CLUSTER', 'INFO')))
    const clients = [
      await createCluster({ rootNodes: [{ url: node.url }] }).connect(),
      new Redis.Cluster([{ host: '127.0.0.1', port: node.port }]),
    ]
    await clients[1].ping()
    const causes = await Promise.all(clients.map(checkWriteLog))
    clients[0].destroy()
    clients[1].disconnect()
    expect(causes).toEqual([null, null])
  })
})
