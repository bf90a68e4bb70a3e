import bare from 'pg'
import { onTestFinished } from 'vitest'
import ours from '../../src/drivers/pg/index.js'

export { bare, ours }

/** The options that name a cluster's nodes as its servers are named. */
export function nodesOf(cluster) {
  const named = ({ url, name }) => ({ url, name })
  return { primary: named(cluster.primary), replicas: cluster.replicas.map(named) }
}

/** Ends a pool with the test, unless the test has. */
export function ending(pool, onFinished = onTestFinished) {
  onFinished(async () => {
    if (pool.ending) return
    for (const client of pool._clients) await client.end()
    void pool.end()
  })
  return pool
}

export const poolOn = (cluster, options = {}) => ending(new ours.Pool({ ...nodesOf(cluster), ...options }))

export const one = async (client, text, values?) => Object.values((await client.query(text, values)).rows[0])[0]

export const isOnReplica = (client) => one(client, 'select pg_is_in_recovery()')

export async function withClient(pool, use) {
  const client = await pool.connect()
  try {
    return await use(client)
  } finally {
    client.release()
  }
}

/** Knex, TypeORM and the like are told apart from our own statements by this name in the servers' logs. */
export async function statementsLogged(servers, pattern: RegExp, run: () => Promise<unknown>) {
  const logs = servers.map((server) => server.watchLog())
  await run()
  return logs.map(
    (log) =>
      log()
        .split('\n')
        .filter((line) => /LOG: {2}(statement|execute)/.test(line) && pattern.test(line)).length,
  )
}

/** A promise's value, or its error. */
export const outcome = (promise) => Promise.resolve(promise).catch((error) => error)

/** Runs queries one after another. Each is a first argument of `query`, or an array of its arguments. */
export async function inTurn(client, ...queries) {
  const outcomes = []
  for (const query of queries) outcomes.push(await outcome(client.query(...[query].flat())))
  return outcomes
}
