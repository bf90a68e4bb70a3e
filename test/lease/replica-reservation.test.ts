import { expect, onTestFinished, test } from 'vitest'
import { untilReaching } from '../cluster/items.js'
import { hasPgBouncer, startPgBouncer } from '../harness/pgbouncer.js'
import { connect, errorOf, isOnReplica, ownCluster, relayTo, until } from '../support/index.js'

test('with the replica stopped, sql.replica.reserve() uses the primary, and refuses writes there', async () => {
  const cluster = await ownCluster({ replicas: 1 })
  await cluster.replicas[0].stop()
  const sql = connect(cluster, { max: 1 })
  const reserved = await sql.replica.reserve()
  const insert = (handle) => handle`insert into items (name) values ('a')`
  expect(await isOnReplica(reserved)).toBe(false)
  expect((await errorOf(insert(reserved))).code).toBe('25006')
  await reserved`begin read write`
  await reserved`set transaction isolation level repeatable read`
  expect((await errorOf(insert(reserved))).code).toBe('25006')
  await reserved`rollback`
  reserved.release()
  expect((await insert(sql)).count).toBe(1)
})

test.runIf(hasPgBouncer)('behind a balanced transaction pooler, held connections give no stale read', async () => {
  const cluster = await ownCluster()
  const [current, paused] = cluster.replicas
  const pooler = await startPgBouncer(await relayTo([current, paused]))
  onTestFinished(pooler.close)
  const options = { replicas: [{ url: pooler.url, balanced: true }], prepare: false, read_only_transactions: 'replica' }
  const [sql, lazy] = [connect(cluster, options), connect(cluster, { ...options, reserve: 'lazy' })]
  await untilReaching(sql, current, paused)
  await untilReaching(lazy, current, paused)
  await paused.pauseReplay()

  const ways = [
    [sql, () => sql.replica.reserve(), null],
    [sql, () => sql.replica.reserve(), 'begin'],
    [lazy, () => lazy.reserve(), 'begin read only'],
  ]
  for (const [client, reserve, begin] of ways) {
    const writeAndRead = async () => {
      const [{ id }] = await client`insert into items (name) values ('a') returning id`
      await current.catchUpWith(cluster.primary)
      const reserved = await reserve()
      if (begin) await reserved.unsafe(begin)
      const [{ found, port }] =
        await reserved`select count(*)::int as found, inet_server_port() as port from items where id = ${id}`
      if (begin) await reserved`commit`
      reserved.release()
      expect(found).toBe(1)
      return port
    }
    for (let round = 0; round < 8; round++) await writeAndRead()
    await until(async () => (await writeAndRead()) === current.port)
  }
})
