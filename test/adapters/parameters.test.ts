import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { expect, onTestFinished, test } from 'vitest'
import { connect, ITEMS, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({ replicas: 1, schema: `${ITEMS} create table blobs (id int primary key, body text)` })

async function withReplayPaused() {
  await cluster.caughtUp()
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
}

test.each([8, 10])('a delete of %i rows that is read with a cursor is seen for every one of them', async (count) => {
  const sql = connect(cluster)
  const name = `batch of ${count}`
  const ids = (await sql`insert into items (name) select ${name} from generate_series(1, ${count}) returning id`).map(
    ({ id }) => id,
  )
  const find = (id) => sql`select id, pg_is_in_recovery() as standby from items where id = ${id}`
  await until(async () => (await find(ids[0]))[0].standby)
  await withReplayPaused()
  await sql`delete from items where name = ${name} returning id`.cursor(4, () => {})
  for (const id of ids) expect([...(await find(id))]).toEqual([])
})

test("a transaction's footprint keeps none of the large values that it has written", async () => {
  setFlagsFromString('--expose-gc')
  const collect = runInNewContext('gc')
  const usedMegabytes = () => {
    collect()
    return process.memoryUsage().heapUsed / 2 ** 20
  }
  const sql = connect(cluster)
  await sql`select from blobs`
  const growth = await sql.begin(async (tx) => {
    const before = usedMegabytes()
    for (let id = 0; id < 60; id++) {
      const body = Buffer.alloc(500_000, `row ${id} `).toString('latin1')
      await tx`insert into blobs values (${id}, ${body}), (${-1 - id}, ${body.slice(0, 20)})`
    }
    return usedMegabytes() - before
  })
  expect(growth).toBeLessThan(10)
})
