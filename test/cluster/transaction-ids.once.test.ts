import { afterEach, beforeAll, describe, expect, test } from 'vitest'
import {
  connect,
  everyNodeUp,
  ITEMS,
  isOnReplica,
  nodeStatus,
  ownCluster,
  relayTo,
  sharedCluster,
  startLoad,
  until,
} from '../support/index.js'
import { atOnce, find, insert, resumeAll, shareOf, staleIn, untilReaching, write, writeAndRead } from './items.js'

const WAL_FUNCTIONS = '^pg_(last_wal_|last_xact_replay|current_wal_|walfile_)'

async function refuse(cluster, pattern: string) {
  const functions = await cluster.primary.admin`select oid::regprocedure::text from pg_proc where proname ~ ${pattern}`
  await cluster.primary.admin.unsafe(`revoke execute on function ${functions.map(({ oid }) => oid)} from public`)
  await cluster.caughtUp()
}

describe('where the WAL functions are refused', () => {
  const cluster = sharedCluster({ schema: ITEMS })
  beforeAll(() => refuse(cluster, WAL_FUNCTIONS))
  afterEach(() => resumeAll(cluster))

  test('reads see their writes and stay on the replicas, among transactions that end out of order', async () => {
    const sql = connect(cluster, { max_wait: 1 })
    await everyNodeUp(sql)
    const answers = []
    const slowly = async (tx) => {
      const id = await insert(tx)
      await tx`select pg_sleep(random() / 100)`
      return id
    }
    const load = startLoad(async (caller) => {
      answers.push(await find(sql, await (caller % 2 ? sql.begin(slowly) : insert(sql))))
    }, 4)
    await load.progress(150)
    await Promise.all(cluster.replicas.map((replica) => replica.pauseReplay()))
    const offloaded = shareOf(answers, ...cluster.replicas)
    await load.progress(8)
    await resumeAll(cluster)
    await load.stop()
    expect([staleIn(answers), load.errors]).toEqual([[], []])
    expect(offloaded).toBeGreaterThanOrEqual(0.9)
  })

  test('a write that commits after one with a later id is not proved by that one', async () => {
    const sql = connect(cluster, { replicas: [cluster.replicas[0].url] })
    const id = await sql.begin(async (tx) => {
      const id = await insert(tx)
      await insert(cluster.primary.admin)
      await cluster.caughtUp()
      await cluster.replicas[0].pauseReplay()
      return id
    })
    expect(await find(sql, id)).toEqual({ found: true, port: cluster.primary.port })
  })

  test("reads return to the replicas beside another client's open transaction", async () => {
    const sql = connect(cluster)
    await cluster.primary.admin.begin(async (tx) => {
      await insert(tx)
      const id = await insert(sql)
      await until(async () => (await find(sql, id)).port !== cluster.primary.port, 3)
    })
  })

  test("tokens and 'strong' hold, and a replica past max_lag gets no reads", async () => {
    const options = { replicas: [{ url: cluster.replicas[0].url, name: 'replica' }], max_lag: 0.3 }
    const [writer, reader] = [connect(cluster, options), connect(cluster, { ...options, health: { interval: 0.1 } })]
    await until(() => isOnReplica(reader))
    await cluster.replicas[0].pauseReplay()
    const [id, after] = [await insert(writer), await writer.token()]
    expect(after).toMatch(/^v1[\w-]{36}$/)
    const look = async () => [
      await reader.session({ after }, () => find(reader, id)),
      await reader.with({ consistency: 'strong' }, () => find(reader, id)),
    ]
    expect(staleIn(await look())).toEqual([])
    await until(() => nodeStatus(reader, 'replica').error?.includes('past max_lag'))
    expect(staleIn([await find(reader, id), await find(writer, id), ...(await look())])).toEqual([])
    await cluster.replicas[0].resumeReplay()
    await until(async () => shareOf(await look(), cluster.replicas[0]) === 1)
  })

  test('a new client, which cannot tell for how long a replica has trailed, waits for it to catch up once', async () => {
    await cluster.replicas[0].pauseReplay()
    const id = await insert(cluster.primary.admin)
    const sql = connect(cluster, { replicas: [cluster.replicas[0].url] })
    expect(staleIn(await atOnce(4, () => find(sql, id)))).toEqual([])
    await cluster.replicas[0].resumeReplay()
    await until(() => isOnReplica(sql))
  })

  test('a reader address is checked on each connection', async () => {
    const [current, paused] = cluster.replicas
    const sql = connect(cluster, { replicas: [(await relayTo([current, paused])).url] })
    await untilReaching(sql, current, paused)
    await paused.pauseReplay()
    expect(staleIn(await writeAndRead(sql, 10))).toEqual([])
    await until(async () => shareOf(await writeAndRead(sql, 1), current) > 0)
  })
})

test.each([
  ['the WAL functions', WAL_FUNCTIONS],
  ['the WAL and control functions', `${WAL_FUNCTIONS}|^pg_control_`],
])('without %s, old and new clients follow a promotion and shun a standby that does not', async (_, pattern) => {
  const own = await ownCluster()
  const [old, heir, follower] = own.servers
  await refuse(own, pattern)
  const sql = connect(own, { health: { interval: 0.1 } })
  const [id, after] = [await insert(sql), await sql.token()]
  await until(async () => (await find(sql, id)).port !== old.port)
  await old.stop()
  await heir.promote()
  const fresh = connect(own, { failover_timeout: 3, health: { interval: 0.1 } })
  expect([await write(sql), await write(fresh)]).toEqual([heir.port, heir.port])
  expect(staleIn([...(await writeAndRead(sql, 2)), ...(await writeAndRead(fresh, 2))])).toEqual([])

  await follower.follow(heir)
  await until(async () => shareOf(await writeAndRead(fresh, 1), follower) > 0)
  expect(staleIn(await atOnce(2, () => fresh.session({ after }, () => find(fresh, id))))).toEqual([])
})

test('a health.check takes away neither the proofs nor the offload', async () => {
  const own = await ownCluster({ replicas: 1 })
  const sql = connect(own, { max_wait: 0.3, health: { check: () => ({ lag: 0 }) } })
  await until(async () => shareOf(await writeAndRead(sql, 1), own.replicas[0]) === 1)
  await own.replicas[0].pauseReplay()
  expect(staleIn(await writeAndRead(sql, 1))).toEqual([])
})
