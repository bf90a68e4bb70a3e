import { expect, test } from 'vitest'
import { connect, errorOf, isOnReplica, ownCluster } from '../support/index.js'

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
