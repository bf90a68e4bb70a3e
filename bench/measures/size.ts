import { setTimeout as pause } from 'node:timers/promises'
import { bare, driver, pointRead, resolver } from '../drivers.js'
import { compare, type Operation, timesOf } from '../rounds.js'
import { type Row, short, timeRow } from '../rows.js'
import { anyId, benchCluster, endingWhatOpens, heapInMegabytes, withoutPasswords } from '../setting.js'
import { SPARE_ROWS, withPendingWrites } from './overhead.js'

const TABLES = Array.from({ length: 1000 }, (_, index) => `create table t${index} (id int);`).join('')

/** Takes turns at some operations, each of which has run once. */
async function inTurn(count: number, operationFor: (index: number) => Operation) {
  const operations = Array.from({ length: count }, (_, index) => operationFor(index))
  let turn = 0
  const next = () => operations[turn++ % count](0)
  await timesOf(count, next)
  return next
}

const texts = (textFor: (index: number) => string) => (sql, count: number) =>
  inTurn(count, (index) => () => sql.unsafe(textFor(index), [anyId()]).values())

/** `ours` and `plain` each take a size, open their clients and give a read. */
async function tenTimes(what: string, size: number, ours, plain?) {
  const sides = {
    subject: () => ours(size * 10),
    baseline: () => ours(size),
    ...(plain && { bareLarge: () => plain(size * 10), bareSmall: () => plain(size) }),
  }
  const heap = await endingWhatOpens(async () => {
    // Clients that have just ended are held by their timers for a moment.
    await pause(1100)
    const before = heapInMegabytes()
    await sides.subject()
    return heapInMegabytes() - before
  })
  const loads = [{ on: (read: Operation) => read, callers: 1, count: 100 }]
  const [comparison] = await compare(sides, loads, { sets: 3, rounds: 40 })
  const measure = `${(size * 10).toLocaleString('en')} ${what} against ${size.toLocaleString('en')}, ${driver.name}`
  return timeRow(measure, comparison, { atMost: 1.1 }, 0.02, {
    'the bare driver': plain ? comparison.timeRatio('bareLarge', 'bareSmall').value.toFixed(3) : '',
    'heap, MB': short(heap),
  })
}

export async function* size(): AsyncGenerator<Row> {
  const servers = await benchCluster({ schema: TABLES + SPARE_ROWS, settings: { max_connections: 400 } })
  const cluster = withoutPasswords(servers)
  const [replica] = cluster.replicas
  const onBoth = (read) => [(count) => read(resolver(cluster), count), (count) => read(bare(replica), count)]

  yield await tenTimes('tables', 100, ...onBoth(texts((index) => `select id from t${index} where id = $1`)))
  yield await tenTimes(
    'statements',
    1000,
    ...onBoth(texts((index) => `select name as n${index} from accounts where id = $1`)),
  )

  const withReplicas = (count: number) => {
    const read = pointRead(resolver({ ...cluster, replicas: Array(count).fill(replica) }, { max: 2 }))
    return inTurn(count, () => read)
  }
  yield await tenTimes('replicas', 4, withReplicas, (count) =>
    inTurn(count, () => pointRead(bare(replica, { max: 2 }))),
  )

  // The clients of one process see each other's writes, so each of the three sides needs a cluster.
  const clusters = [servers, await benchCluster({ schema: SPARE_ROWS }), await benchCluster({ schema: SPARE_ROWS })]
  let turn = 0
  yield await tenTimes('pending writes', 100, async (count: number) =>
    pointRead(await withPendingWrites(clusters[turn++ % clusters.length], count)),
  )
}
