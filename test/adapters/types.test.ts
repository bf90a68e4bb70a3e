import { expect, test } from 'vitest'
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
  await expect.poll(() => arrayOf(sql, 'colour')).toEqual({ value: ['a'], standby: true })
})
