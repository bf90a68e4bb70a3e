import { expect, test } from 'vitest'
import { connect, errorOf, recordingLogger, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({ replicas: 1 })

const single = (options = {}) => connect(cluster, { max: 1, max_wait: 10, ...options })
const seen = async (sql) =>
  (
    await sql`select current_setting('timezone') || ' ' || current_setting('search_path'), pg_is_in_recovery()`.values()
  )[0]

test('a plain SET is carried to the replicas, and pins nothing', async () => {
  const logger = recordingLogger()
  const sql = single({ logger, connection: { TimeZone: 'UTC' } })
  const [, first] = await Promise.all([
    sql.unsafe('set time zone \'Asia/Tokyo\'; set search_path to a, "B"').execute(),
    seen(sql),
  ])
  expect([first, await sql.replica.begin(seen)]).toEqual(Array(2).fill(['Asia/Tokyo a, "B"', true]))

  await errorOf(sql`set time zone 'Nowhere'`)
  await Promise.all([sql`begin`, sql`set time zone 'Europe/Oslo'`, sql`rollback`, sql`reset search_path`])
  expect(await seen(sql)).toEqual(['Asia/Tokyo "$user", public', true])
  await sql`do $$ begin perform 1; end $$`
  expect(await sql`select pg_is_in_recovery(), '2026-01-01 0:00Z'::timestamptz::text`.values()).toEqual([
    [true, '2026-01-01 09:00:00+09'],
  ])
  await sql`discard all`
  expect(await seen(sql)).toEqual(['UTC "$user", public', true])
  expect(logger.lines.filter(({ level }) => level === 'warn')).toEqual([])
})

test('the primary keeps it too, where its connection idles out while the replicas read', async () => {
  const sql = single({ idle_timeout: 1 })
  await seen(sql)
  await sql`set search_path to a`
  const [{ pid }] = await sql`select pg_backend_pid() as pid`
  await until(
    async () =>
      (await seen(sql)) && (await cluster.primary.admin`select from pg_stat_activity where pid = ${pid}`).length === 0,
  )
  expect(await sql.primary`show search_path`).toEqual([{ search_path: 'a' }])
})
