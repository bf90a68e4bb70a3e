import { until } from '../harness/until.js'

/** Lets the replica catch up, has the clients learn that it has, and pauses it. It then lacks exactly what follows. */
export async function pauseAfterCatchingUp(cluster, ...clients) {
  const [replica] = cluster.replicas
  await replica.resumeReplay()
  // This counts as everything, so a read on the replica then shows that it has all that came before.
  for (const sql of clients) await sql`notify catching_up`
  for (const sql of clients) await until(async () => (await sql`select pg_is_in_recovery() as standby`)[0].standby)
  await replica.pauseReplay()
}

/** Runs a read, and has its server say what it is. */
export const observed = (read: string) =>
  `select pg_is_in_recovery() as standby, (select json_agg(q::text) from (${read}) q) as found`
