import { expect, onTestFinished, test } from 'vitest'
import { hasPgBouncer, startPgBouncer } from '../harness/pgbouncer.js'
import {
  closing,
  errorOf,
  isOnReplica,
  ownCluster,
  postgres,
  startLoad,
  until,
  untilNotRunning,
} from '../support/index.js'

async function startPooler(server) {
  const pooler = await startPgBouncer(server)
  onTestFinished(pooler.close)
  return pooler.url
}

test.runIf(hasPgBouncer)(
  'splits, reads its writes, cancels and survives a replica behind PgBouncer in transaction mode',
  async () => {
    const cluster = await ownCluster({ replicas: 1 })
    const [primary, replica] = await Promise.all(cluster.servers.map(startPooler))
    const sql = closing(postgres(primary, { replicas: [replica], prepare: false, max_wait: 1, onnotice: () => {} }))
    await until(() => isOnReplica(sql))
    expect((await errorOf(sql.with({ timeout: 0.2 }, () => sql`select pg_sleep(30)`))).code).toBe('DEADLINE_EXCEEDED')
    await untilNotRunning(cluster.replicas[0], 'pg_sleep(30)')

    let onReplica = 0
    const load = startLoad(async () => {
      const [{ id }] = await sql.transaction(() => sql`insert into items default values returning id`)
      const [{ standby }] = await sql`select pg_is_in_recovery() as standby from items where id = ${id}`
      onReplica += Number(standby)
    }, 4)
    await until(() => onReplica > 100, 40)
    await cluster.replicas[0].kill()
    await until(() => !sql.cluster.status().healthy)
    await load.progress()
    await load.stop()
    expect(load.errors).toEqual([])
    expect(load.slowest).toBeLessThan(5)
  },
)
