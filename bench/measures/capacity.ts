import { setTimeout as pause } from 'node:timers/promises'
import { bare, resolver } from '../drivers.js'
import { compare, millisecondsOf, round, timesOf } from '../rounds.js'
import { figure, type Row } from '../rows.js'
import { benchCluster, heapInMegabytes } from '../setting.js'
import { quantile } from '../statistics.js'

/** Two connections that each take 10 ms serve about 200 reads a second, whatever the processor. */
const CAPPED = { max: 2 }
const slowRead = (sql) => () => sql`select pg_sleep(0.01)`

async function* moreReplicas(cluster): AsyncGenerator<Row> {
  const over = (count: number) => () => resolver({ ...cluster, replicas: cluster.replicas.slice(0, count) }, CAPPED)
  const sides = { 2: over(2), 4: over(4), baseline: () => bare(cluster.replicas[0], CAPPED) }
  const [comparison] = await compare(sides, [{ on: slowRead, callers: 32, count: 32 }], { sets: 1, rounds: 4 })
  for (const count of [2, 4]) {
    const share = comparison.timeRatio('baseline', String(count)).value / count
    yield figure(`reads on ${count} capped replicas, as a share of ${count} times one`, share, '', { atLeast: 0.9 })
  }
}

async function* overload(cluster): AsyncGenerator<Row> {
  const read = slowRead(resolver({ ...cluster, replicas: cluster.replicas.slice(0, 1) }, { max: 4, max_in_flight: 4 }))
  await round(read, 4, 8)
  const interval = (await round(read, 4, 200)).time / 5
  const unloaded = quantile(await timesOf(100, read), 0.99)

  async function flood(seconds: number) {
    const [admitted, refused, sent] = [[], [], []]
    const start = performance.now()
    while (performance.now() - start < seconds * 1000) {
      while (sent.length < (performance.now() - start) / interval) {
        let times = admitted
        const refuse = (error) => {
          if (error.code !== 'OVERLOADED') throw error
          times = refused
        }
        sent.push(millisecondsOf(() => read().catch(refuse)).then((time) => times.push(time)))
      }
      await pause(1)
    }
    await Promise.all(sent)
    return { admitted: quantile(admitted, 0.99), refused: quantile(refused, 0.99) }
  }
  await flood(3)
  const heap = heapInMegabytes()
  const { admitted, refused } = await flood(10)
  yield figure('at five times capacity, p99 of admitted reads against unloaded', admitted / unloaded, '', { atMost: 3 })
  yield figure('at five times capacity, p99 of refusals', refused, 'ms', { atMost: 1 })
  yield figure('at five times capacity, heap growth in 10 s', heapInMegabytes() - heap, 'MB', { atMost: 1 })
}

export async function* capacity(): AsyncGenerator<Row> {
  const { primary, replicas } = await benchCluster({ replicas: 4 })
  yield* moreReplicas({ primary, replicas })
  yield* overload({ primary, replicas })
}
