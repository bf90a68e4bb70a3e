import { afterEach, expect, test } from 'vitest'
import { connect, ITEMS, sharedCluster } from '../support/index.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })
afterEach(() => cluster.replicas[0].resumeReplay())

const insert = async (sql) => (await sql`insert into items default values returning id`)[0].id
const find = async (sql, id) =>
  (await sql`select count(*) = 1 as found, pg_is_in_recovery() as standby from items where id = ${id}`)[0]

test('a new client sees what another process committed before it was made, also in a session', async () => {
  await insert(cluster.primary.admin)
  await cluster.caughtUp()
  await cluster.replicas[0].pauseReplay()
  const id = await insert(cluster.primary.admin)
  const [sql, other] = [connect(cluster, { max_lag: 600 }), connect(cluster, { max_lag: 600 })]
  expect(await find(sql, id)).toEqual({ found: true, standby: false })
  expect(await other.session(() => find(other, id))).toEqual({ found: true, standby: false })
  await sql`delete from items where id = 0`
  expect(await find(sql, id)).toEqual({ found: true, standby: false })
})

test('its first read uses a current replica, even while an open transaction has WAL that nobody has flushed', async () => {
  const id = await insert(cluster.primary.admin)
  await cluster.caughtUp()
  await cluster.primary.admin.begin(async (tx) => {
    await insert(tx)
    expect(await find(connect(cluster, { max_wait: 0 }), id)).toEqual({ found: true, standby: true })
  })
})
