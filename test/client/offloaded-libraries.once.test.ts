import { betterAuth } from 'better-auth'
import { getMigrations } from 'better-auth/db/migration'
import { Kysely, sql as raw } from 'kysely'
import { PostgresJSDialect } from 'kysely-postgres-js'
import { expect, onTestFinished, test } from 'vitest'
import { handler } from '../../src/integrations/http/index.js'
import { connect, everyNodeUp, ITEMS, sharedCluster } from '../support/index.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS, settings: { log_statement: 'all' } })

/** `max_wait` is long, since a loaded machine makes lag of its own. */
async function lazyClient(max_wait: number) {
  const sql = connect(cluster, { reserve: 'lazy', max_wait, max_lag: 600 })
  await everyNodeUp(sql)
  return sql
}

test("Kysely's reads outside transactions are offloaded, and see its writes", async () => {
  const db = new Kysely({ dialect: new PostgresJSDialect({ postgres: await lazyClient(5) }) })
  const find = (on, id: number) =>
    on
      .selectFrom('items')
      .select(['name', raw`pg_is_in_recovery()`.as('standby')])
      .where('id', '=', id)
      .executeTakeFirstOrThrow()

  const reads = []
  for (let round = 0; round < 20; round++) {
    const { id } = await db.insertInto('items').values({ name: 'new' }).returning('id').executeTakeFirstOrThrow()
    reads.push(await find(db, id))
    await db.transaction().execute(async (tx) => {
      await tx.updateTable('items').set({ name: 'changed' }).where('id', '=', id).execute()
      expect(await find(tx, id)).toEqual({ name: 'changed', standby: false })
    })
    reads.push(...(await Promise.all([1, 2, 3, 4].map(() => find(db, id)))))
    expect(reads.slice(-5).map(({ name }) => name)).toEqual(['new', 'changed', 'changed', 'changed', 'changed'])
  }
  expect(reads.filter(({ standby }) => standby).length / reads.length).toBeGreaterThanOrEqual(0.9)
})

/** better-auth behind the HTTP handler, as one process of a deployment has it. */
async function startAuth(maxWait: number) {
  const sql = await lazyClient(maxWait)
  const options = {
    baseURL: 'http://localhost',
    secret: 'a secret that only this test uses, 32 characters or more',
    database: { dialect: new PostgresJSDialect({ postgres: sql }), type: 'postgres' },
    // The default hash takes a tenth of a second.
    emailAndPassword: {
      enabled: true,
      password: { hash: async (text) => text, verify: async ({ hash, password }) => hash === password },
    },
    telemetry: { enabled: false },
  }
  await (await getMigrations(options)).runMigrations()
  await cluster.caughtUp()
  return handler(sql, betterAuth(options).handler)
}

/** Keeps cookies as a browser does, and sends each request to the next of some processes. */
function browserOn(...processes) {
  const cookies = new Map()
  let turn = 0
  return async (path: string, body?: object) => {
    const headers = {
      origin: 'http://localhost',
      'content-type': 'application/json',
      cookie: [...cookies.values()].join('; '),
    }
    const init = { headers, ...(body && { method: 'POST', body: JSON.stringify(body) }) }
    const response = await processes[turn++ % processes.length](new Request(`http://localhost/api/auth/${path}`, init))
    for (const line of response.headers.getSetCookie()) cookies.set(line.split('=')[0], line.split(';')[0])
    expect(response.status, path).toBe(200)
    return await response.json()
  }
}

async function signUpAndIn(browser, email: string) {
  const login = { email, password: 'long enough' }
  await browser('sign-up/email', { ...login, name: 'user' })
  expect((await browser('get-session')).user.email).toBe(email)
  await browser('sign-out', {})
  expect(await browser('get-session')).toBeNull()
  await browser('sign-in/email', login)
  expect((await browser('get-session')).user.email).toBe(email)
}

test('better-auth signs up, signs in and finds the session with replay paused, across two clients', async () => {
  const browser = browserOn(await startAuth(0.02), await startAuth(0.02))
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  await signUpAndIn(browser, 'paused@example.com')
})

test("better-auth's reads are offloaded", async () => {
  const browser = browserOn(await startAuth(5))
  const logs = cluster.servers.map((server) => server.watchLog())
  for (let user = 0; user < 5; user++) await signUpAndIn(browser, `user${user}@example.com`)
  const [primary, replica] = logs.map(
    (log) => log().match(/execute [^:]*: select .* from "(user|session|account)"/g)?.length ?? 0,
  )
  expect(replica).toBeGreaterThan(25)
  expect(replica / (primary + replica)).toBeGreaterThanOrEqual(0.9)
})
