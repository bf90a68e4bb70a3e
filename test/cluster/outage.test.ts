import { expect, test } from 'vitest'
import { connect, errorOf, ITEMS, isOnReplica, ownCluster, startLoad, until } from '../support/index.js'

test('reads of other tables go on for the whole outage when a busy primary dies', async () => {
  const schema = `${ITEMS} create table countries (code text primary key); create table later (id int); insert into countries values ('nl');`
  const cluster = await ownCluster({ replicas: 1, schema })
  const sql = connect(cluster, { max: 4, failover_timeout: 0.3 })
  const read = async () => expect(await sql`select code from countries`).toHaveLength(1)
  const writes = startLoad((caller) => {
    const slowly = (handle) => handle`insert into items (name) select pg_sleep(0.005)`
    return caller % 2 ? sql.begin(slowly) : slowly(sql).execute()
  }, 12)
  await until(() => isOnReplica(sql))
  await writes.progress(50)
  const reads = startLoad(read, 2)
  await reads.progress(10)
  await cluster.primary.kill()
  await until(() => writes.errors.some(({ code }) => code === 'NO_PRIMARY'))
  // Statements that are first seen during the outage need look-ups.
  await errorOf(sql`insert into later values (1)`)
  expect(await sql`select count(*)::int from countries where code = ${'nl'}`).toEqual([{ count: 1 }])
  await writes.progress(24)
  await reads.progress(20)
  await Promise.all([reads.stop(), writes.stop()])
  expect(reads.errors).toEqual([])
})
