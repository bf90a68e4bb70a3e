import { describe, expect, test } from 'vitest'
import { until, untilRunning } from '../support/index.js'
import { seededRandom } from '../support/random.js'
import { comparingSuite } from './compare.js'
import { inTurn, isOnReplica, one, outcome, withClient } from './support.js'

const { cluster, expectSame } = comparingSuite()

const MY_NOTE = 'select body from my_notes'

describe("a client's session", () => {
  test('has the latest tenant, whether a function or SET has set it', async () => {
    const seen = await expectSame(({ pool }) =>
      withClient(pool(), async (client) => {
        const notes = []
        for (const changes of [["select enter('a')", "set app.tenant = 'b'"], ["select enter('c')"]]) {
          await inTurn(client, ...changes)
          notes.push(await one(client, MY_NOTE))
        }
        return notes
      }),
    )
    expect(seen).toEqual(['of b', 'of c'])
  })

  test('ends at release(true), with its tenant and its advisory lock', async () => {
    const seen = await expectSame(async ({ pool, primary }) => {
      const db = pool({ max: 1 })
      const client = await db.connect()
      await inTurn(client, "select enter('a')", 'select pg_advisory_lock(21)')
      client.release(true)
      await until(async () => (await primary.admin`select from pg_locks where locktype = 'advisory'`).length === 0, 10)
      return (await db.query(MY_NOTE)).rows
    })
    expect(seen).toEqual([])
  })

  test('goes on after a setting that only a library would refuse', async () => {
    await cluster.primary.admin`create extension if not exists pg_trgm`
    const seen = await expectSame(({ pool }) =>
      withClient(pool(), (client) =>
        inTurn(
          client,
          'set pg_trgm.similarity_threshold = 30',
          "select similarity('word', 'two words')",
          "insert into items (name) values ('x')",
          "select count(*)::int from items where name % 'one'",
          "select similarity('word', 'two words')",
        ),
      ),
    )
    expect(seen.map(({ command }) => command)).toEqual(['SET', 'SELECT', 'INSERT', 'SELECT', 'SELECT'])
  })

  test.each(["set names 'utf8'", 'set session characteristics as transaction isolation level repeatable read'])(
    'still has its reads offloaded after a hook has sent: %s',
    (text) =>
      expectSame(async ({ pool, hasReplica }) => {
        const db = pool().on('connect', (client) => client.query(text))
        const read =
          "select current_setting('client_encoding'), current_setting('default_transaction_isolation') as level"
        const { standby, ...settings } = (await db.query(`${read}, pg_is_in_recovery() as standby`)).rows[0]
        expect(standby).toBe(hasReplica)
        return settings
      }),
  )

  test('is on the primary for onConnect, verify and the connect event', async () => {
    const seen = await expectSame(async ({ pool, hasReplica }) => {
      const answers = []
      const check = async (client) => {
        const asked = [one(client, 'show transaction_read_only'), isOnReplica(client)]
        answers.push(await Promise.all(asked))
      }
      const db = pool({ onConnect: check, verify: (client, done) => check(client).then(done, done) })
      expect(await isOnReplica(db.on('connect', check))).toBe(hasReplica)
      return answers
    })
    expect(seen).toEqual(Array(3).fill(['off', false]))
  })

  test('is stopped by pg_cancel_backend of the pid that pg_backend_pid() gave', async () => {
    const seen = await expectSame(({ pool, primary }) =>
      withClient(pool(), async (client) => {
        const pid = await one(client, 'select pg_backend_pid()')
        const running = outcome(client.query('select pg_sleep(41)'))
        await untilRunning(primary, 'pg_sleep(41)')
        const [{ found }] = await primary.admin`select pg_cancel_backend(${pid}) as found`
        return [found, (await running).code, pid === client.processID]
      }),
    )
    expect(seen).toEqual([true, '57014', true])
  })

  test('is stopped by pg_cancel_backend of its processID through the pool, wherever its read runs', async () => {
    const seen = await expectSame(async ({ pool, servers, hasReplica }) => {
      const db = pool()
      return withClient(db, async (client) => {
        const running = outcome(client.query('select pg_sleep(42)'))
        await untilRunning(servers[hasReplica ? 1 : 0], 'pg_sleep(42)')
        const found = await one(db, 'select pg_cancel_backend($1)', [client.processID])
        return [found, (await running).code, await one(client, 'select 1')]
      })
    })
    expect(seen).toEqual([true, '57014', 1])
  })
})

const SETTINGS = `select current_setting('work_mem') as memory, current_setting('search_path') as path,
  timestamptz '2020-01-01Z'::text as time, coalesce(current_setting('app.tenant', true), '') as tenant`
const READS = [MY_NOTE, SETTINGS, 'select count(*)::int, max(name) from items']

/** Each takes a function that picks one of its arguments. */
const STEPS = [
  (pick) => `set ${pick('', 'local', 'session')} app.tenant = '${pick('a', 'b', 'c')}'`,
  (pick) => `set ${pick('', 'local')} ${pick("work_mem = '5MB'", "time zone 'Asia/Tokyo'", "datestyle = 'German'")}`,
  (pick) => `set search_path = ${pick('public', 'nowhere, public', 'nowhere', 'default')}`,
  (pick) => `select set_config('app.tenant', '${pick('a', 'b', 'c')}', ${pick(true, false)})`,
  (pick) => [`select set_config($1, $2, false)`, pick(['app.tenant', 'b'], ['work_mem', '6MB'])],
  (pick) => `select public.enter('${pick('a', 'b', 'c')}')`,
  (pick) => `do $$ begin set app.tenant = '${pick('a', 'b')}'; ${pick('', 'perform 1 / 0;')} end $$`,
  (pick) => `set app.tenant = '${pick('b', 'c')}'; ${pick('select 1', 'select 1 / 0', 'commit')}`,
  (pick) => pick('reset app.tenant', 'reset work_mem', 'reset all', 'discard all'),
  (pick) => pick('begin', 'begin', 'begin isolation level repeatable read'),
  (pick) => pick('commit', 'rollback'),
  (pick) => pick('commit', 'rollback', 'commit and chain'),
  (pick) => pick('savepoint s', 'savepoint s', 'rollback to s', 'release s'),
  (pick) => pick('select 1 / 0', "set work_mem = 'much'", 'select nonsense'),
  (pick) => pick("insert into items (name) values ('x')", "update items set name = 'z' where id = 1"),
  (pick) => pick({ release: false }, { release: false }, { release: true }),
]

function historyOf(seed: number) {
  const random = seededRandom(seed * 7919)
  const pick = (...choices) => choices[Math.floor(random() * choices.length)]
  return Array.from({ length: 60 }, () => (random() < 0.45 ? pick(...READS) : pick(...STEPS)(pick)))
}

const SEEDS = Number(process.env.SESSION_SEEDS ?? 24)

test('random session histories get the answers that they get on pg', { timeout: 60_000 + SEEDS * 3000 }, async () => {
  let offloaded = 0
  for (let seed = 1; seed <= SEEDS; seed++)
    await expectSame(async ({ pool, hasReplica }) => {
      const db = pool({ max: 1, ...(hasReplica && seed % 2 === 0 && { transactions: 'split' }) })
      if (hasReplica) db.cluster.on('query', ({ node }) => (offloaded += node.endsWith(`:${cluster.replicas[0].port}`)))
      const seen = []
      let client = await db.connect()
      for (const step of historyOf(seed)) {
        if (step.release === undefined) {
          const answer = [await outcome(client.query(...[step].flat()))].flat()
          seen.push(
            `${seed}: ${step} -> ${JSON.stringify(answer.map(({ code, command, rows }) => code ?? [command, rows]))}`,
          )
        } else {
          client.release(step.release)
          client = await db.connect()
          seen.push(JSON.stringify(step))
        }
      }
      client.release(true)
      return seen
    })
  expect(offloaded).toBeGreaterThan(SEEDS * 3)
})
