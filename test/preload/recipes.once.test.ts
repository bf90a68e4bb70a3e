import knex from 'knex'
import PostgresDialect from 'knex/lib/dialects/postgres/index.js'
import { QueryTypes, Sequelize } from 'sequelize'
import { DataSource } from 'typeorm'
import { expect, onTestFinished, test } from 'vitest'
import pg from '../../src/drivers/pg/index.js'
import { onResolver, type ResolverHandle, resolvers } from '../../src/integrations/preload/resolvers.js'
import { connect, errorOf, isOnReplica, sharedCluster, until, untilNotRunning } from '../support/index.js'

// The recipes of docs/integrations.md whose libraries are among the root's packages.

const cluster = sharedCluster({
  replicas: 1,
  schema: `create schema shop; create table shop.places as select 'shop' as name`,
})

const WHERE = 'select pg_is_in_recovery() as standby'
const withReplica = (options = {}) => pg.withOptions({ replicas: cluster.replicas[0].url, ...options })

test("a dialect subclass keeps Knex's searchPath, afterCreate and cancelling", async () => {
  const driver = withReplica()
  class Dialect extends PostgresDialect {
    _driver() {
      return driver
    }
  }
  const afterCreate = (client, done) => client.query(`set app.region = 'north'`, (error) => done(error, client))
  const db = knex({ client: Dialect, connection: cluster.primary.url, searchPath: ['shop'], pool: { afterCreate } })
  onTestFinished(() => db.destroy())

  const read = () =>
    db('places').first('name', db.raw(`current_setting('app.region') as region, pg_is_in_recovery() as standby`))
  await until(async () => (await read()).standby)
  expect(await read()).toMatchObject({ name: 'shop', region: 'north' })

  const log = cluster.replicas[0].watchLog()
  const error = await errorOf(db('places').select(db.raw('pg_sleep(40)')).timeout(1500, { cancel: true }))
  expect(error.name).toBe('KnexTimeoutError')
  await untilNotRunning(cluster.replicas[0], 'pg_sleep(40)')
  expect(log()).toContain('canceling statement due to user request')
})

test("a scope replaces Sequelize's useMaster", async () => {
  let resolver: ResolverHandle
  onTestFinished(onResolver((made) => (resolver = made)))
  const db = new Sequelize(cluster.primary.url, { dialectModule: withReplica(), logging: false })
  const standby = async () => (await db.query(WHERE, { type: QueryTypes.SELECT }))[0].standby
  await until(standby)
  expect(await resolver.with({ target: 'primary' }, standby)).toBe(false)
  expect(await db.query(`/* route: primary */ ${WHERE}`, { type: QueryTypes.SELECT })).toEqual([{ standby: false }])

  await db.close()
  expect(resolvers()).not.toContain(resolver)
  expect(() => resolver.with({ role: 'tenant' }, standby)).toThrow('this resolver has ended')
})

test("an ORM's own replication block, left in place, gets an error that names it", async () => {
  const [master, ...slaves] = cluster.servers.map(({ url }) => ({ url }))
  const source = new DataSource({
    type: 'postgres',
    driver: withReplica({ failover_timeout: 1 }),
    replication: { master, slaves },
  })
  onTestFinished(() => source.destroy().catch(() => {}))
  const write = () => source.createQueryRunner('slave').query('delete from shop.places where false')
  expect((await errorOf(source.initialize().then(write))).message).toContain('replication')
})

test('with offload: 0, reads use the primary unless they ask for a replica', async () => {
  const sql = connect(cluster, { offload: 0 })
  const pool = new pg.Pool({ connectionString: cluster.primary.url, replicas: cluster.replicas[0].url, offload: 0 })
  onTestFinished(() => pool.end())
  const onPool = async (on) => (await on.query(WHERE)).rows[0].standby
  for (const [client, standby] of [
    [sql, isOnReplica],
    [pool, onPool],
  ]) {
    await until(() => standby(client.replica))
    expect([await standby(client), await client.with({ target: 'replica' }, () => standby(client))]).toEqual([
      false,
      true,
    ])
  }
})

test("an onResolver listener's mistake does not break the pool that is being made", async () => {
  const warned = new Promise((resolve) => process.once('warning', resolve))
  onTestFinished(onResolver(() => JSON.parse('{')))
  const sql = connect(cluster)
  expect((await warned).message).toContain('an onResolver listener failed')
  expect(await sql`select`).toHaveLength(1)
})
