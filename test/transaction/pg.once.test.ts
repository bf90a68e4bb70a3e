import { expect, test } from 'vitest'
import { bare, ending, isOnReplica, one, poolOn, withClient } from '../pg/support.js'
import { sharedCluster, until } from '../support/index.js'
import { compareHistories, rawTransaction, SCHEMA } from './split-histories.js'

const cluster = sharedCluster({ replicas: 1, schema: SCHEMA })

const queryOn = (client) => async (text, values) => (await client.query(text, values)).rows
const byRawCommands = (pool) => (mode, body) =>
  withClient(pool, (client) => rawTransaction(queryOn(client), mode, body))
const handleOf = (client) => ({
  query: queryOn(client),
  savepoint: (body) => client.transaction((inner) => body(handleOf(inner))),
})

test.each([
  ['raw commands', byRawCommands],
  ['pool.transaction', (pool) => (mode, body) => pool.transaction(mode, (client) => body(handleOf(client)))],
])('random transactions by %s give the rows, errors and final state of bare pg', async (_, way) => {
  const pool = poolOn(cluster, { transactions: 'split', max: 1 })
  await until(() => isOnReplica(pool))
  const control = ending(new bare.Pool({ connectionString: cluster.primary.url, max: 1 }))
  await compareHistories(cluster.primary.admin, byRawCommands(control), way(pool), 40)
})

test('pool.transaction gives its client back before its hooks run, so that they can use the pool', async () => {
  const pool = poolOn(cluster, { max: 1 })
  const seen = []
  await pool.transaction((client) => client.afterCommit(async () => seen.push(await one(pool, 'select 2'))))
  expect(seen).toEqual([2])
})
