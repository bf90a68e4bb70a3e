import { besideBare, driver } from '../drivers.js'
import { compare } from '../rounds.js'
import { type Row, throughputRow } from '../rows.js'
import { benchCluster, withoutPasswords } from '../setting.js'

/** The share of the bare driver's throughput that the library must keep. */
const LEAST_SHARE = 0.9

/** Operations in a round, by the number in flight. */
const COUNTS = [
  [1, 150],
  [64, driver.busyRound],
]

async function* eachStyle(what: string, styles, sides): AsyncGenerator<Row> {
  const loads = COUNTS.flatMap(([callers, count]) =>
    Object.entries(styles).map(([style, on]) => ({ style, on, callers, count })),
  )
  const comparisons = await compare(sides, loads)
  for (const [index, { style, callers }] of loads.entries())
    yield throughputRow(`${what}, ${style}, ${callers} in flight, ${driver.name}`, comparisons[index], {
      atLeast: LEAST_SHARE,
    })
}

export async function* reads(): AsyncGenerator<Row> {
  const cluster = withoutPasswords(await benchCluster())
  yield* eachStyle('reads', driver.reads, besideBare(cluster, cluster.replicas[0]))
}

export async function* writes(): AsyncGenerator<Row> {
  const cluster = withoutPasswords(await benchCluster())
  yield* eachStyle('one row', driver.writes, besideBare(cluster, cluster.primary))
}
