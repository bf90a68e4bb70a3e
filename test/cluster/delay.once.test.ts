import { expect, test } from 'vitest'
import { connect, everyNodeUp, ITEMS, recordEvents, sharedCluster, startLoad, until } from '../support/index.js'
import { atOnce, find, insert, shareOf, staleIn } from './items.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })

test('a read waits for a delayed replica only where that is likely to make it in time', async () => {
  const [replica] = cluster.replicas
  await replica.delayReplay(1600)
  const sql = connect(cluster, { max_wait: 0.8 })
  await everyNodeUp(sql)
  const writes = startLoad(async () => void (await sql`insert into items (name) select pg_sleep(0.005)`), 1)
  /** In a session, whose reads wait for its own write however many have come since. */
  const readAfter = (seconds: number) =>
    sql.session(async () => {
      const id = await insert(sql)
      await cluster.primary.admin`select pg_sleep(${seconds})`
      return sql.with({ label: `after ${seconds}` }, () => find(sql, id))
    })
  await readAfter(0)
  await until(async () => (await readAfter(1.4)).port === replica.port)

  const events = recordEvents(sql, 'query')
  const [early, late] = await Promise.all([atOnce(6, () => readAfter(0)), atOnce(3, () => readAfter(1.4))])
  await writes.stop()
  expect(staleIn([...early, ...late])).toEqual([])
  expect(shareOf(early, replica)).toBe(0)
  expect(shareOf(late, replica)).toBeGreaterThan(0.5)
  expect(events.filter(({ label, wait }) => label === 'after 0' && wait > 0.7)).toEqual([])
})
