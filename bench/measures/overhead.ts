import type { Cluster } from '../../test/harness/cluster.js'
import { until } from '../../test/harness/until.js'
import { bare, besideBare, driver, PACKAGE, pointRead, resolver } from '../drivers.js'
import { compare } from '../rounds.js'
import { type Row, throughputRow } from '../rows.js'
import { benchCluster, ROWS, trusted, withoutPasswords } from '../setting.js'

/** Operations in a round, by the number in flight. */
const COUNTS = [
  [1, 150],
  [64, driver.busyRound],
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

  const withoutKeys = { ...sides, subject: () => resolver(cluster, { wait_for: 'all' }) }
  yield* eachStyle("one row under wait_for: 'all'", driver.writes, withoutKeys, 0.97)

  const rows = Array.from({ length: 10_000 }, (_, id) => ({ id, note: 'note' }))
  const on = (sql) => () => sql`insert into entries ${sql(rows)}`
  const [comparison] = await compare(sides, [{ on, callers: 1, count: 1 }], { sets: 6 })
  yield throughputRow(`10,000 rows, ${driver.name}`, comparison, { atLeast: 0.95 })
}

/** A client with writes pending on rows of `accounts` that no point read asks for. It leaves replay paused. */
export async function withPendingWrites(servers: Cluster, count: number) {
  const client = resolver(withoutPasswords(servers), { max_lag: 3600 })
  const write = (id: number) => driver.query(client, 'update accounts set version = $1 where id = $2', [1, id])
  const read = (id: number) =>
    driver.query(client, 'select pg_is_in_recovery() as standby from accounts where id = $1', [id])
  const untilOnReplica = (id: number) => until(async () => (await read(id))[0].standby)

  // The writes of the process's earlier clients count too, until the replica is seen to have them.
  await servers.replicas[0].resumeReplay()
  await write(1)
  await untilOnReplica(1)
  await servers.replicas[0].pauseReplay()
  for (let id = ROWS + 1; id <= ROWS + count; id++) await write(id)
  // A figure from the primary would measure nothing.
  await untilOnReplica(1)
  return client
}

export const SPARE_ROWS = `insert into accounts select id, '', 0 from generate_series(${ROWS + 1}, ${2 * ROWS}) id;`

export async function* pending(): AsyncGenerator<Row> {
  const servers = await benchCluster({ schema: SPARE_ROWS })
  const sides = { subject: () => withPendingWrites(servers, 100), baseline: () => bare(trusted(servers.replicas[0])) }
  const [comparison] = await compare(sides, [{ on: pointRead, callers: 64, count: driver.busyRound }])
  yield throughputRow(`reads beside 100 pending writes, 64 in flight, ${driver.name}`, comparison, { atLeast: 0.95 })
}
