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

export async function* reads(): AsyncGenerator<Row> {
  const cluster = withoutPasswords(await benchCluster())
  const loads = COUNTS.flatMap(([callers, count]) =>
    Object.entries(driver.reads).map(([style, on]) => ({ style, on, callers, count })),
  )
  const comparisons = await compare(besideBare(cluster, cluster.replicas[0]), loads)
  for (const [index, { style, callers }] of loads.entries())
    yield throughputRow(`${driver.name}, ${style}, ${callers} in flight`, comparisons[index], { atLeast: LEAST_SHARE })
}
