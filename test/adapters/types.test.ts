import bare from 'postgres'
import { expect, onTestFinished, test } from 'vitest'
import { connect, isOnReplica, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({ replicas: 1, schema: `create type old as enum ('a')` })

const arrayOf = async (sql, type: string) => {
  const [row] = await sql.unsafe(`select '{a}'::${type}[] as value, pg_is_in_recovery() as standby`)
  return row
}

/** Opens the replica's one connection, and has it look the types up, while it lacks a new one. */
async function openBehind(type: string, whileBehind = async (_sql) => {}) {
  const [replica] = cluster.replicas
  await replica.pauseReplay()
  await cluster.primary.admin.unsafe(`create type ${type} as enum ('a')`)
  const sql = connect(cluster, { replicas: [{ url: replica.url, max: 1 }], consistency: 'eventual' })
  await until(() => isOnReplica(sql))
  await whileBehind(sql)
  await replica.resumeReplay()
  await cluster.caughtUp()
  return sql
}

test("a replica's pool parses arrays of a type that only the primary's has seen", async () => {
  const sql = await openBehind('mood', async (sql) => {
    expect(await arrayOf(sql, 'old')).toEqual({ value: ['a'], standby: true })
    expect(await arrayOf(sql.primary, 'mood')).toEqual({ value: ['a'], standby: false })
  })
  expect(await arrayOf(sql, 'mood')).toEqual({ value: ['a'], standby: true })
  expect(await sql`select ${['a']}::mood[] as value`).toEqual([{ value: ['a'] }])
})

test("a replica's pool parses arrays of a type that it lacked, though the primary's has not opened", async () => {
  const sql = await openBehind('colour')
  await expect.poll(() => arrayOf(sql, 'colour'), { timeout: 15_000 }).toEqual({ value: ['a'], standby: true })
})

test('types that have no parser, and their arrays, come as from the driver, and take a parser later', async () => {
  const [sql, plain] = [connect(cluster), bare(cluster.primary.url)]
  onTestFinished(() => plain.end())
  const read = (client) => client`
    select 9007199254740993::int8 as big, '{-9007199254740993,null,0}'::int8[] as bigs, 'a' as text, '{a,null}'::text[] as texts,
      1.50 as number, '{1.50}'::numeric[] as numbers`
  await until(() => isOnReplica(sql))
  for (let run = 0; run < 3; run++) expect([...(await read(sql))]).toEqual([...(await read(plain))])
  sql.options.parsers[1700] = Number
  expect(await sql`select 1.50 as number`).toEqual([{ number: 1.5 }])
})
