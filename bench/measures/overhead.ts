import { until } from '../../test/harness/until.js'
import { besideBare, driver, PACKAGE, pointRead } from '../drivers.js'
import { compare } from '../rounds.js'
import { type Row, throughputRow } from '../rows.js'
import { benchCluster, ROWS, withoutPasswords } from '../setting.js'

/** Operations in a round, by the number in flight. */
const COUNTS = [
  [1, 150],
  [64, 512],
]

async function* eachStyle(what: string, styles, sides, atLeast: number): AsyncGenerator<Row> {
  const loads = COUNTS.flatMap(([callers, count]) =>
    Object.entries(styles).map(([style, on]) => ({ style, on, callers, count })),
  )
  const comparisons = await compare(sides, loads)
  for (const [index, { style, callers }] of loads.entries())
    yield throughputRow(`${what}, ${style}, ${callers} in flight, ${driver.name}`, comparisons[index], { atLeast })
}

export async function* reads(): AsyncGenerator<Row> {
  const cluster = withoutPasswords(await benchCluster())
  yield* eachStyle('reads', driver.reads, besideBare(cluster, cluster.replicas[0]), PACKAGE === 'pg' ? 0.95 : 0.98)
}

export async function* writes(): AsyncGenerator<Row> {
  const cluster = withoutPasswords(await benchCluster())
  const sides = besideBare(cluster, cluster.primary)
  yield* eachStyle('one row', driver.writes, sides, PACKAGE === 'pg' ? 0.95 : 0.97)
  if (PACKAGE === 'pg') return

  const rows = Array.from({ length: 10_000 }, (_, id) => ({ id, note: 'note' }))
  const on = (sql) => () => sql`insert into entries ${sql(rows)}`
  const [comparison] = await compare(sides, [{ on, callers: 1, count: 1 }], { sets: 6 })
  yield throughputRow(`10,000 rows, ${driver.name}`, comparison, { atLeast: 0.95 })
}

/** Leaves writes pending on rows of `accounts` that no point read asks for. Replay must be paused. */
export async function withPendingWrites(client, count: number) {
  const read = () => driver.query(client, 'select pg_is_in_recovery() as standby from accounts where id = $1', [1])
  await read()
  for (let id = ROWS + 1; id <= ROWS + count; id++)
    await driver.query(client, 'update accounts set version = $1 where id = $2', [1, id])
  // A figure from the primary would measure nothing.
  await until(async () => (await read())[0].standby, 5)
  return client
}

export const SPARE_ROWS = `insert into accounts select id, '', 0 from generate_series(${ROWS + 1}, ${2 * ROWS}) id;`

export async function* pending(): AsyncGenerator<Row> {
  const servers = await benchCluster({ schema: SPARE_ROWS })
  await servers.replicas[0].pauseReplay()
  const cluster = withoutPasswords(servers)
  const { subject, baseline } = besideBare(cluster, cluster.replicas[0], { max_lag: 3600 })
  const sides = { subject: () => withPendingWrites(subject(), 100), baseline }
  const [comparison] = await compare(sides, [{ on: pointRead, callers: 64, count: 512 }])
  yield throughputRow(`reads beside 100 pending writes, 64 in flight, ${driver.name}`, comparison, { atLeast: 0.95 })
}
