import { expect, onTestFinished, test } from 'vitest'
import { connect, errorOf, everyNodeUp, ITEMS, recordingLogger, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `${ITEMS} create type mood as enum ('calm'); create table secrets (id int); revoke all on secrets from app;
    create function price() returns int stable language plpgsql as $$ begin raise 'not yet'; end $$;`,
})

test.each([
  ['a column', 'alter table items add column note text', 'select count(note)::int as value from items', 0],
  ['an enum value', "alter type mood add value 'glad'", "select 'glad'::mood as value", 'glad'],
  ['a grant', 'grant select on secrets to app', 'select count(*)::int as value from secrets', 0],
  [
    'a function body',
    'create or replace function price() returns int stable language sql as $$ select 7 $$',
    'select price() as value',
    7,
  ],
])('a read sees %s that another process has just added', async (_, change, read, value) => {
  const sql = connect(cluster)
  await everyNodeUp(sql)
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  await cluster.primary.admin.unsafe(change)
  expect(await sql.unsafe(read)).toEqual([{ value }])
})

test.each([
  ['select nowhere from items', {}, 1],
  ['select nowhere from items', { consistency: 'strong', max_wait: 5 }, 0],
  ['select 1 / 0', {}, 0],
])('%s, with %j, fails on the primary %i times', async (text, options, times) => {
  await cluster.caughtUp()
  const sql = connect(cluster, options)
  await everyNodeUp(sql)
  const logs = cluster.servers.map((server) => server.watchLog())
  await errorOf(sql.unsafe(text))
  expect(logs.map((log) => log().split(`STATEMENT:  ${text}`).length - 1)).toEqual([times, 1])
})

test("a replica's role that lacks a right is named in the report and in one warning", async () => {
  await cluster.primary.admin.unsafe("create role narrow login password 'narrow'")
  await cluster.caughtUp()
  const logger = recordingLogger()
  const url = `postgres://narrow:narrow@127.0.0.1:${cluster.replicas[0].port}`
  const sql = connect(cluster, { replicas: [{ url, name: 'standby' }], logger, max_wait: 5 })
  await everyNodeUp(sql)
  await until(async () => (await sql`select from items`) && sql.cluster.report().statements[0]?.reason === 'refused')
  await sql`select from items`
  expect(sql.cluster.report().statements[0].cause).toMatch(/^standby gave the error 42501/)
  expect(logger.lines.filter(({ level }) => level === 'warn').map(({ event }) => event)).toEqual(['replica-denied'])
})
