import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { hasRedis, startRedis } from '../harness/redis.js'
import { startRelay } from '../harness/relay.js'
import { sharedCluster, startLoad, until } from '../support/index.js'
import { seededRandom } from '../support/random.js'
import { sharedFleet } from './fleet.js'

const ROWS = 200
const CALLERS = 8
const LAG = 100

describe.runIf(hasRedis)('four processes on both drivers, with the replica 100 ms behind', () => {
  const cluster = sharedCluster({
    replicas: 1,
    schema: `create table counters (id int primary key, count int); insert into counters select generate_series(0, ${ROWS - 1}), 0`,
  })
  const fleet = sharedFleet('postgres', 'pg', 'postgres', 'pg')
  const written = Array(ROWS).fill(0)
  let redis: Awaited<ReturnType<typeof startRedis>>
  let address: Awaited<ReturnType<typeof startRelay>>

  beforeAll(async () => {
    redis = await startRedis()
    address = await startRelay(redis)
    await redis.command('ACL', 'SETUSER', 'app', 'on', '>secret-word', '~*', '+@all')
    await cluster.replicas[0].delayReplay(LAG)
  })
  afterAll(() => Promise.all([redis.stop(), address.close()]))

  /** Each caller counts up in its own rows, in any process. A read must show the count that was written when it began. */
  async function startHistory(seed: number, write_log?: string) {
    const options = { primary: cluster.primary.url, replicas: [cluster.replicas[0].url], write_log, max_lag: 600 }
    await Promise.all(fleet.map((member) => member.open(options)))
    const random = seededRandom(seed)
    const below = (limit: number) => Math.floor(random() * limit)
    const seen = { stale: [], onReplica: 0, lastWritten: 0 }
    const load = startLoad(async (caller) => {
      const [member, choice] = [fleet[below(fleet.length)], random()]
      if (choice < 0.15) {
        const id = below(ROWS / CALLERS) * CALLERS + caller
        await member[choice < 0.05 ? 'inTransaction' : 'run']('update counters set count = count + 1 where id = $1', id)
        written[id]++
        seen.lastWritten = id
        return
      }
      const id = choice < 0.4 ? seen.lastWritten : below(ROWS)
      const atLeast = written[id]
      const [{ count, standby }] = await member.run(
        'select count, pg_is_in_recovery() as standby from counters where id = $1',
        id,
      )
      if (count < atLeast) seen.stale.push({ id, count, atLeast })
      if (standby) seen.onReplica++
    }, CALLERS)
    const untilOffloaded = (seconds?: number) => {
      const goal = seen.onReplica + 50
      return until(() => seen.onReplica >= goal, seconds)
    }
    await untilOffloaded(60)
    return { seen, load, untilOffloaded }
  }

  const states = async () => (await Promise.all(fleet.map((member) => member.status()))).map(({ state }) => state)
  const allAre = (state: string) => until(async () => (await states()).every((each) => each === state), 5)
  const allowLogin = () => redis.command('ACL', 'SETUSER', 'app', 'on', 'resetpass', '>secret-word', '~*', '+@all')

  /** Each starts a fault, and returns its repair. */
  const FAULTS = {
    frozen: [/no answer within/, async () => [redis.freeze(), redis.thaw][1]],
    'killed and restarted empty': [/./, () => redis.kill().then(() => () => redis.start().then(allowLogin))],
    'restarted from an old snapshot': [
      /./,
      async (load) => {
        await redis.command('SAVE')
        await load.progress(100)
        await redis.kill()
        return () => redis.start().then(allowLogin)
      },
    ],
    full: [
      /OOM/,
      () =>
        redis.command('CONFIG', 'SET', 'maxmemory', 1).then(() => () => redis.command('CONFIG', 'SET', 'maxmemory', 0)),
    ],
    'refusing the password': [
      /./,
      async () => {
        await redis.command('ACL', 'SETUSER', 'app', 'resetpass', '>another')
        await redis.command('CLIENT', 'KILL', 'USER', 'app')
        await until(async () => /WRONGPASS/.test((await fleet[0].status()).error))
        return allowLogin
      },
    ],
    'failed over to a copy that lacks the latest writes': [
      // A server that gets its first replica takes a new replication id, as it does at a restart.
      /READONLY|restarted/,
      async (load) => {
        const heir = await startRedis('--replicaof', '127.0.0.1', `${redis.port}`)
        await until(async () => /master_link_status:up/.test(await heir.command('INFO', 'replication')))
        await heir.command('REPLICAOF', 'NO', 'ONE')
        await load.progress(100)
        await redis.command('REPLICAOF', '127.0.0.1', heir.port)
        const old = redis
        onTestFinished(old.stop)
        redis = heir
        return () => allowLogin().then(() => address.retarget(heir))
      },
    ],
  }

  test.each(Object.keys(FAULTS))('no read is stale, and no query fails, while Redis is %s', async (name) => {
    const [cause, startFault] = FAULTS[name]
    const { seen, load, untilOffloaded } = await startHistory(
      20261224,
      `redis://app:secret-word@127.0.0.1:${address.port}`,
    )
    const repair = await startFault(load)
    await allAre('down')
    await load.progress(200)
    await repair()
    await untilOffloaded(5)
    await allAre('up')
    await load.progress(300)
    await load.stop()
    expect([seen.stale, load.errors]).toEqual([[], []])
    for (const member of fleet) {
      const warnings = await member.warnings()
      expect(warnings).toEqual([expect.stringMatching(cause)])
      expect(warnings[0]).not.toContain('secret-word')
    }
  })

  test('no read is stale while the log is emptied again and again', async () => {
    const { seen, load, untilOffloaded } = await startHistory(20261224, redis.url)
    for (let round = 0; round < 3; round++) {
      await redis.command('FLUSHALL')
      await load.progress(100)
      await untilOffloaded(5)
    }
    await load.stop()
    expect([seen.stale, load.errors]).toEqual([[], []])
  })

  test('the same history finds stale reads with the log turned off', async () => {
    const { seen, load } = await startHistory(20261224)
    await load.progress(500)
    await load.stop()
    expect(seen.stale.length).toBeGreaterThan(0)
  })
})
