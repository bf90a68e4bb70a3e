import { expect, onTestFinished, test } from 'vitest'
import { launchPgpool } from '../harness/pgpool.js'
import { hasProgram } from '../harness/programs.js'
import { sharedCluster, until } from '../support/index.js'
import { bare, ending, inTurn, ours, withClient } from './support.js'

const cluster = sharedCluster({ replicas: 1 })

test.runIf(hasProgram('pgpool'))(
  'behind Pgpool-II, reads under settings answer as on pg, with parameters or none',
  async () => {
    const { port, close } = await launchPgpool(cluster)
    onTestFinished(close)
    const login = { host: '127.0.0.1', user: 'postgres', database: 'app' }
    const plain = ending(new bare.Pool({ ...login, port }))
    await until(() => plain.query('select 1'))

    const reads = [
      "select current_setting('work_mem') as memory",
      ['select current_setting($1) as memory', ['work_mem']],
    ]
    const answersOf = async (client) => (await inTurn(client, ...reads)).map(({ rows, message }) => rows ?? message)
    const afterSet = (pool) =>
      withClient(pool, (client) => client.query("set work_mem = '5MB'").then(() => answersOf(client)))
    const expected = await afterSet(plain)
    expect(expected).toEqual(Array(2).fill([{ memory: '5MB' }]))

    const asReplica = {
      port: cluster.primary.port,
      replicas: [{ host: login.host, port, balanced: true }],
      max_wait: 5,
    }
    for (const options of [{ port }, asReplica]) {
      const pool = ending(new ours.Pool({ ...login, ...options }))
      expect(await pool.with({ settings: { work_mem: '5MB' } }, () => answersOf(pool))).toEqual(expected)
      expect(await afterSet(pool)).toEqual(expected)
    }
  },
)
