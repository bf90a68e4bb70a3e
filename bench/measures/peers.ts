import { eq, sql as raw } from 'drizzle-orm'
import { integer, pgTable, text, withReplicas } from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/postgres-js'
import { cases, schema, serversThatRan } from '../../test/routing/fixtures.js'
import { bare, pointRead, resolver } from '../drivers.js'
import { hasPgpool, startPgpool } from '../pgpool.js'
import { compare } from '../rounds.js'
import { type Row, throughputRow } from '../rows.js'
import { anyId, benchCluster, endAll, withoutPasswords } from '../setting.js'

const accounts = pgTable('accounts', { id: integer(), name: text(), version: integer() })

const overSql = (sql) => ({
  read: (id) => sql`select id from accounts where id = ${id}`,
  write: (id) => sql`insert into accounts (id) values (${id})`,
  run: (text) => sql.unsafe(text),
})

const PEERS = {
  'postgres-resolver': async (cluster) => overSql(resolver(cluster)),
  "Drizzle's withReplicas": async (cluster) => {
    const db = withReplicas(
      drizzle(bare(cluster.primary)),
      cluster.replicas.map((replica) => drizzle(bare(replica, { backoff: 0 }))),
    )
    return {
      read: (id) => db.select().from(accounts).where(eq(accounts.id, id)),
      write: (id) => db.insert(accounts).values({ id }),
      run: (text) => db.execute(raw.raw(text)),
    }
  },
  ...(hasPgpool && {
    'Pgpool-II': async (cluster) => overSql(bare(await startPgpool(cluster), { backoff: 0, connect_timeout: 5 })),
  }),
}

export async function* peers(): AsyncGenerator<Row> {
  const servers = await benchCluster()
  const cluster = withoutPasswords(servers)
  const [replica] = cluster.replicas
  const pgpool = hasPgpool && (await startPgpool(servers))
  const viaDrizzle = (db) => () => db.select().from(accounts).where(eq(accounts.id, anyId()))
  const contests = [
    {
      on: pointRead,
      baseline: () => bare(replica),
      'postgres-resolver': () => resolver(cluster),
      ...(pgpool && { 'Pgpool-II': () => bare(pgpool) }),
    },
    {
      on: viaDrizzle,
      baseline: () => drizzle(bare(replica)),
      'Drizzle on postgres-resolver': () => drizzle(resolver(cluster)),
      "Drizzle's withReplicas": () => withReplicas(drizzle(bare(cluster.primary)), [drizzle(bare(replica))]),
    },
  ]
  for (const { on, ...sides } of contests) {
    const loads = [1, 8].map((callers) => ({ on, callers, count: 100 }))
    const comparisons = await compare(sides, loads, { sets: 8, rounds: 16 })
    for (const [index, { callers }] of loads.entries())
      for (const name of Object.keys(sides).slice(1))
        yield throughputRow(`${name}, ${callers} in flight`, comparisons[index], {}, name)
  }
}

export async function* faults(): AsyncGenerator<Row> {
  const table = new Map<string, Record<string, string>>()
  for (const [name, open] of Object.entries(PEERS)) {
    const count = (measure: string, value: number, of: number) =>
      table.set(measure, { measure, ...table.get(measure), [name]: `${value} of ${of}` })
    const cluster = await benchCluster({ schema, settings: { log_statement: 'all' } })
    const [replica] = cluster.replicas
    const peer = await open(cluster)

    const misrouted = { primary: 0, replica: 0 }
    for (const { target, sql: text } of cases) {
      const ranOn = await serversThatRan(cluster.servers, text, () => peer.run(text).catch(() => {}))
      if (ranOn.join() !== target) misrouted[target]++
    }
    const casesFor = (wanted: string) => cases.filter(({ target }) => target === wanted).length
    count('cases for the primary that reached a replica', misrouted.primary, casesFor('primary'))
    count('cases for a replica that reached the primary', misrouted.replica, casesFor('replica'))

    let id = 100_000
    for (const delay of [0, 20]) {
      await replica.delayReplay(delay)
      let stale = 0
      for (let round = 0; round < 300; round++) stale += 1 - (await peer.write(++id).then(() => peer.read(id))).length
      count(`stale reads after a write, replay delayed by ${delay} ms`, stale, 300)
    }

    await replica.delayReplay(0)
    await cluster.caughtUp()
    await replica.kill()
    let failed = 0
    for (let round = 0; round < 100; round++) await peer.read(1).catch(() => failed++)
    count('failed reads with the replica killed', failed, 100)
    await endAll()
  }
  for (const cells of table.values()) yield { cells }
}
