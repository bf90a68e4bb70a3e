import { expect, onTestFinished, test } from 'vitest'
import {
  connect,
  everyNodeUp,
  ITEMS,
  isOnReplica,
  portOf,
  recordingLogger,
  sharedCluster,
  spread,
} from '../support/index.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `${ITEMS} create function noisy(text) returns text language sql as 'select $1'`,
})

async function open(options = {}) {
  const logger = recordingLogger()
  const sql = connect(cluster, { logger, ...options })
  await everyNodeUp(sql)
  return { sql, warnings: () => logger.lines.filter(({ level }) => level === 'warn').map(({ message }) => message) }
}

test('offload is a share that can change while the client runs', async () => {
  let share = 0
  const { sql, warnings } = await open({ offload: () => share, read_only_transactions: 'replica', fallback: false })
  const onReplica = async (reads) => (await spread(sql, reads))[cluster.replicas[0].port] ?? 0
  expect([await onReplica(20), await sql.begin('read only', isOnReplica), await isOnReplica(sql.replica)]).toEqual([
    0,
    false,
    true,
  ])
  share = 0.5
  expect(Math.abs((await onReplica(200)) - 100)).toBeLessThan(50)
  share = 1
  expect(await onReplica(20)).toBe(20)
  share = Number.NaN
  expect([await onReplica(5), warnings()]).toEqual([0, [expect.stringContaining('offload function')]])
  expect(() => connect(cluster, { offload: 50 })).toThrow('offload must be a number from 0 to 1')
})

test('the report tells what would move and what keeps the rest, and shows no value', async () => {
  const { sql } = await open({ offload: 0 })
  for (let read = 0; read < 6; read++) await portOf(sql)
  for (const secret of ["'s3cret'", '$$s3cret$$', "E's3\\'cret'"])
    await sql.unsafe(`select noisy(${secret}) /* s3cret */ where 1 in (41, 42)`)
  await sql.begin((tx) => tx`select * from items where name = ${'s3cret'}`)
  const report = sql.cluster.report()
  expect(report).toEqual({
    reads: 10,
    offloaded: 0,
    potential: 0.6,
    outcomes: [
      { server: 'primary', reason: 'offload', reads: 6, share: 0.6 },
      { server: 'primary', reason: 'function', reads: 3, share: 0.3 },
      { server: 'primary', reason: 'transaction', reads: 1, share: 0.1 },
    ],
    statements: [
      {
        statement: 'select noisy(?) where ? in (?)',
        reads: 3,
        reason: 'function',
        cause: 'public.noisy() is volatile',
        cure: expect.stringContaining('STABLE'),
      },
      {
        statement: 'select * from items where name = ?',
        reads: 1,
        reason: 'transaction',
        cause: 'it runs in a transaction',
        cure: expect.stringContaining("transactions: 'split'"),
      },
    ],
  })
})

test('a read that no replica could have answered is not counted as one that would move', async () => {
  const { sql } = await open({ offload: 0 })
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  await sql`insert into items (name) values ('a')`
  await expect
    .poll(() => sql`select * from items`.then(() => sql.cluster.status().primaryReads['not-fresh']), {
      timeout: 10_000,
    })
    .toBeGreaterThan(0)
  expect(sql.cluster.report().statements).toMatchObject([
    { reason: 'not-fresh', cause: expect.stringContaining('lacked a write') },
  ])
})

test('the report is bounded, keeps the frequent statements, and advises once on reserved reads', async () => {
  const { sql, warnings } = await open()
  const reserved = await sql.reserve()
  for (let read = 0; read < 400; read++)
    await reserved.unsafe(read > 300 && read % 2 ? 'select 1 as often' : `select 1 as rare${read}`)
  reserved.release()
  const { statements } = sql.cluster.report()
  expect([statements.length, statements[0].statement]).toEqual([20, 'select ? as often'])
  expect(warnings()).toEqual([expect.stringContaining("reserve: 'lazy'")])
})
