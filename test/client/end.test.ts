import { AsyncLocalStorage, createHook } from 'node:async_hooks'
import { setTimeout as pause } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { ITEMS, postgres, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })

/** The kinds of resource that would show a probe, a login, a retry or a module being loaded. */
const WORK = /^(Timeout|TCP|GETADDRINFO|FS|FILEHANDLE|ZLIB)/

test.each([
  ['a write, before its footprint has been worked out', (sql) => sql`insert into items default values`],
  ['a read', (sql) => sql`select * from items`],
  ['a listener', (sql) => sql.listen('news', () => {})],
  ['a look at the status', (sql) => sql.cluster.status()],
])('once end() has resolved after %s, nothing of the client runs or stays connected', async (name, use) => {
  const ofClient = new AsyncLocalStorage<boolean>()
  const connection = { application_name: name }
  const options = { replicas: [cluster.replicas[0].url], connection, health: { interval: 0.02 } }
  await ofClient.run(true, async () => {
    const sql = postgres(cluster.primary.url, options)
    await use(sql)
    await sql.end()
  })

  const started: string[] = []
  const init = (_, type: string) => void (ofClient.getStore() && WORK.test(type) && started.push(type))
  const hook = createHook({ init }).enable()
  try {
    for (const { admin } of cluster.servers)
      await until(
        async () =>
          !(await admin`select from pg_stat_activity where application_name like ${`%${name.slice(0, 20)}%`}`).length,
      )
    // The absence of work has no condition to wait for. This is many times the probes' interval.
    await pause(300)
  } finally {
    hook.disable()
    ofClient.disable()
  }
  expect(started).toEqual([])
})
