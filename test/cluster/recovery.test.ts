import { describe, expect, test } from 'vitest'
import {
  connect,
  errorOf,
  everyNodeUp,
  nodeStatus,
  ownCluster,
  portOf,
  recordEvents,
  recordingLogger,
  until,
} from '../support/index.js'
import { find, insert, staleIn, warningsIn, write, writeAndRead } from './items.js'

function open(cluster, options = {}) {
  const logger = recordingLogger()
  const sql = connect(cluster, { logger, failover_timeout: 0.3, health: { interval: 0.05 }, ...options })
  return { sql, logger, events: recordEvents(sql, 'split-brain', 'failover') }
}

const untilPrimaryIs = (sql, { name }) => until(() => sql.cluster.pick('primary')?.name === name)

describe('a standby is promoted while the primary is still writable', () => {
  test('split-brain is raised at once, and writes move when the old primary has been rebuilt to follow', async () => {
    const cluster = await ownCluster({ replicas: 1 })
    const [old, heir] = cluster.servers
    const { sql, logger, events } = open(cluster)
    await everyNodeUp(sql)
    await heir.promote()
    await until(() => sql.cluster.status().splitBrain)
    expect(events).toEqual([{ event: 'split-brain', nodes: ['primary', 'replica1'], primary: 'primary' }])
    expect(await write(sql)).toBe(old.port)
    await until(() => nodeStatus(sql, 'replica1').error.includes('lacks writes'))

    await old.stop()
    await until(() => sql.cluster.status().hasPrimary === false)
    expect((await errorOf(write(sql))).message).toMatch(/^NO_PRIMARY.*have a standby follow it/)

    await heir.stop()
    cluster.rebuild(old, heir)
    await old.follow(heir)
    await Promise.all([old.start(), heir.start()])
    await untilPrimaryIs(sql, heir)
    const id = await insert(sql)
    await until(async () => (await find(sql, id)).port === old.port)
    expect(staleIn(await writeAndRead(sql, 2))).toEqual([])
    expect(await everyNodeUp(sql).then(() => sql.cluster.status())).toMatchObject({
      hasPrimary: true,
      splitBrain: false,
      failovers: 1,
    })
    expect(warningsIn(logger, 'split brain')).toHaveLength(1)
    expect(warningsIn(logger, 'may have been lost')).toHaveLength(1)
  })

  test('writes move when the other standby follows it, and an open transaction cannot commit on the old primary', async () => {
    const cluster = await ownCluster()
    const [old, heir, other] = cluster.servers
    const { sql, logger } = open(cluster)
    await everyNodeUp(sql)
    // Cut off first, as a failover manager does, so that the standby does not replay past the point of the promotion.
    await other.set({ primary_conninfo: '' })
    await until(async () => (await other.admin`select from pg_stat_wal_receiver`).length === 0)
    await heir.catchUpWith(old)
    await heir.promote()
    await until(() => sql.cluster.status().splitBrain)
    expect(await write(sql)).toBe(old.port)

    await errorOf(
      sql.begin(async (tx) => {
        await tx`insert into items (name) values ('doomed')`
        await other.follow(heir)
        await untilPrimaryIs(sql, heir)
      }),
    )
    expect(await old.admin`select from items where name = 'doomed'`).toHaveLength(0)
    expect(await write(sql)).toBe(heir.port)
    expect(warningsIn(logger, 'may have been lost')).toHaveLength(1)
    await until(async () => (await portOf(sql)) === other.port)

    const restarted = open(cluster).sql
    await untilPrimaryIs(restarted, heir)
    expect([await write(restarted), restarted.cluster.status().splitBrain]).toEqual([heir.port, true])
  })

  test.each([1, 2])(
    'a restarted application reads, and its writes are told the cure, with %d replicas',
    async (replicas) => {
      const cluster = await ownCluster({ replicas })
      const [primary, copy, loyal = primary] = cluster.servers
      await copy.promote()
      const id = await insert(primary.admin)
      if (loyal !== primary) await loyal.catchUpWith(primary)
      const { sql } = open(cluster)
      expect(await find(sql, id)).toEqual({ found: true, port: loyal.port })
      expect((await errorOf(write(sql))).message).toMatch(/^SPLIT_BRAIN.*promoted to make a copy, take it out/)
      expect(await find(sql, id)).toEqual({ found: true, port: loyal.port })
      expect(await write(open(cluster, { failover: false }).sql)).toBe(primary.port)
    },
  )
})

test("a promoted replica takes writes under the primary's login, and not its own read-only one", async () => {
  const cluster = await ownCluster({ replicas: 1 })
  const [old, heir] = cluster.servers
  await old.admin.unsafe("create role reader login password 'reading'; grant select on items to reader")
  await cluster.caughtUp()
  const url = `postgres://reader:reading@127.0.0.1:${heir.port}/app`
  const { sql } = open({ primary: old, replicas: [{ url, name: heir.name }] }, { failover_timeout: 10 })
  await until(async () => (await sql`select current_user as name from generate_series(1, 1)`)[0].name === 'reader')
  await old.stop()
  const waiting = sql`insert into items default values returning current_user as name`.execute()
  await heir.promote()
  expect([...(await waiting)]).toEqual([{ name: 'app' }])
  expect(await sql.begin(write)).toBe(heir.port)
})
