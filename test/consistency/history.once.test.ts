import { expect, onTestFinished, test, vi } from 'vitest'
import { Freshness } from '../../src/consistency/freshness.js'
import { connect, everyNodeUp, ownCluster, startLoad } from '../support/index.js'
import { seededRandom } from '../support/random.js'

const CALLERS = 8

/** Each caller counts up in its own row. A read must show at least the counts that had been written when it began. */
async function runHistory(seed: number) {
  const cluster = await ownCluster({
    schema: `create table counters as select generate_series(0, ${CALLERS - 1}) as caller, 0 as count`,
  })
  const sql = connect(cluster)
  await everyNodeUp(sql)
  const random = seededRandom(seed)
  const written = Array(CALLERS).fill(0)
  const result = { stale: 0, onReplicas: 0 }

  async function write(caller: number) {
    const update = (client) => client`update counters set count = count + 1 where caller = ${caller}`
    await (random() < 0.5 ? update(sql) : sql.transaction(() => update(sql)))
    written[caller]++
  }
  async function read(floor: number[]) {
    const rows = await sql`select count, pg_is_in_recovery() as standby from counters order by caller`
    if (rows.some(({ count }, caller) => count < floor[caller])) result.stale++
    if (rows[0].standby) result.onReplicas++
    return rows.map(({ count }) => count)
  }
  async function session(caller: number) {
    let seen = Array(CALLERS).fill(0)
    for (let step = 0; step < 4; step++) {
      if (random() < 0.2) seen[caller] = await write(caller).then(() => written[caller])
      seen = await read(seen)
    }
  }
  const load = startLoad((caller) => {
    const choice = random()
    if (choice < 0.15) return write(caller)
    return choice < 0.6 ? read([...written]) : sql.session(() => session(caller))
  }, CALLERS)

  for (const [fault, repair] of [
    ['pauseReplay', 'resumeReplay'],
    ['kill', 'start'],
    ['pauseReplay', 'resumeReplay'],
  ]) {
    const replica = cluster.replicas[Math.floor(random() * 2)]
    await load.progress(200)
    await replica[fault]()
    await load.progress(200)
    await replica[repair]()
  }
  await load.stop()
  expect(load.errors).toEqual([])
  return result
}

test('no read misses a write that finished before it, while replicas are paused and killed', async () => {
  const { stale, onReplicas } = await runHistory(20261220)
  expect(stale).toBe(0)
  expect(onReplicas).toBeGreaterThan(500)
})

test('the same history finds stale reads when the LSN check is removed', async () => {
  const check = vi.spyOn(Freshness.prototype, 'isFresh').mockReturnValue(true)
  onTestFinished(() => check.mockRestore())
  expect((await runHistory(20261220)).stale).toBeGreaterThan(0)
})
