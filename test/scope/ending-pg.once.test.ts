import { drizzle } from 'drizzle-orm/node-postgres'
import knex from 'knex'
import { Kysely, PostgresDialect } from 'kysely'
import { expect, test } from 'vitest'
import { poolOn } from '../pg/support.js'
import { everyNodeUp, sharedCluster, until } from '../support/index.js'
import { withDrizzle, withKnex, withKysely } from './libraries.js'
import { endScopesAtRandom, SCHEMA } from './random-ends.js'

const cluster = sharedCluster({ replicas: 1, schema: SCHEMA })

const knexOn = (pool) => knex({ client: 'pg', connectionPool: pool, log: { warn() {} } })

test.each([
  ['Drizzle', (pool) => withDrizzle(drizzle(pool))],
  ['Kysely', (pool) => withKysely(new Kysely({ dialect: new PostgresDialect({ pool }) }))],
  ['Knex', (pool) => withKnex(knexOn(pool))],
])('scopes that end at random instants under %s lose no write and no client', async (_, library) => {
  const pool = poolOn(cluster, { max: 2 })
  await everyNodeUp(pool)
  await endScopesAtRandom(pool, cluster.primary.admin, library(pool))
  await until(() => pool.idleCount === pool.totalCount)
})

test('a Knex builder that a callback returns belongs to its scope, and can still be extended', async () => {
  const pool = poolOn(cluster)
  const db = knexOn(pool)
  const tenant = db.raw("current_setting('app.tenant', true) as tenant")
  const as = (name, build) => pool.with({ settings: { 'app.tenant': name } }, build)
  const shared = db.select(tenant)
  expect(await Promise.all([as('a', () => shared), as('b', () => db.select(tenant)).first()])).toEqual([
    [{ tenant: 'a' }],
    { tenant: 'b' },
  ])
  expect(await as('c', () => pool.transaction(() => db.select(tenant)))).toEqual([{ tenant: 'c' }])
})
