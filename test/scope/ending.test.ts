import { drizzle } from 'drizzle-orm/postgres-js'
import { Kysely } from 'kysely'
import { PostgresJSDialect } from 'kysely-postgres-js'
import { expect, test } from 'vitest'
import { connect, errorOf, everyNodeUp, relayTo, sharedCluster, untilNothingInFlight } from '../support/index.js'
import { withDrizzle, withKysely } from './libraries.js'
import { endScopesAtRandom, SCHEMA } from './random-ends.js'

const cluster = sharedCluster({ replicas: 1, schema: SCHEMA })

const kysely = (sql) => withKysely(new Kysely({ dialect: new PostgresJSDialect({ postgres: sql }) }))

test.each([
  ['Drizzle', {}, (sql) => withDrizzle(drizzle(sql))],
  ['Kysely', {}, kysely],
  ['Kysely on lazy connections', { reserve: 'lazy' }, kysely],
])('scopes that end at random instants under %s lose no write and no connection', async (_, options, library) => {
  const sql = connect(cluster, { max: 2, ...options })
  await everyNodeUp(sql)
  await endScopesAtRandom(sql, cluster.primary.admin, library(sql))
  await untilNothingInFlight(sql)
})

test.each(['primary', 'lazy'])(
  "with reserve: '%s', a BEGIN on the wire outlives its scope's signal",
  async (reserve) => {
    const relay = await relayTo(cluster.primary)
    const sql = connect(cluster, { primary: relay.url, max: 1, reserve })
    const [reserved, controller] = [await sql.reserve(), new AbortController()]
    await reserved`insert into orders (id) values (-1)`
    await sql.with({ signal: controller.signal }, async () => {
      relay.hold()
      const begun = reserved`begin`.execute()
      await new Promise(setImmediate)
      controller.abort(new Error('gave up'))
      relay.deliver()
      await begun
      expect((await errorOf(reserved`commit`)).message).toBe('gave up')
    })
    // Like Knex, this caller sends no ROLLBACK after a COMMIT that failed.
    reserved.release()
    await sql`insert into orders (id) values (-2)`
    expect(await cluster.primary.admin`delete from orders where id < 0`).toHaveProperty('count', 2)
  },
)
