import { beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import {
  closing,
  connect,
  errorOf,
  ITEMS,
  nodeStatus,
  ownCluster,
  portOf,
  postgres,
  recordingLogger,
  relayTo,
  sharedCluster,
  spread,
  until,
} from '../support/index.js'
import { find, insert, staleIn, warningsIn, write } from './items.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })
const other = sharedCluster({ replicas: 1, schema: ITEMS, template: undefined })

function open(replicaUrl: string, options = {}, { primary } = cluster) {
  const logger = recordingLogger()
  const replicas = [{ url: replicaUrl, name: 'replica' }]
  const sql = connect({ primary, replicas }, { logger, health: { interval: 0.05 }, ...options })
  return { sql, warnings: () => warningsIn(logger, 'gets no reads') }
}

async function expectRefused(replicaUrl: string, cause: string, own = cluster) {
  const { sql, warnings } = open(replicaUrl, { consistency: 'eventual' }, own)
  expect(await spread(sql, 3)).toEqual({ [own.primary.port]: 3 })
  await until(() => warnings().length > 0)
  expect(await sql.cluster.ping()).toMatchObject({
    healthy: false,
    nodes: [{}, { error: expect.stringContaining(cause) }],
  })
  expect(warnings()).toEqual([expect.stringContaining(cause)])
}

describe('a replica gets no reads, and one warning, where it is', () => {
  beforeAll(async () => {
    await cluster.primary.admin`create database second owner app`
    await cluster.caughtUp()
  })
  const inSecond = ({ url }) => url.replace(/app$/, 'second')

  test("another cluster's primary", () => expectRefused(other.primary.url, 'another cluster'))
  test("another cluster's standby", () => expectRefused(other.replicas[0].url, 'another cluster'))
  test('another database of a standby', () => expectRefused(inSecond(cluster.replicas[0]), 'its database is "second"'))
  test('another database of the primary', () => expectRefused(inSecond(cluster.primary), 'its database is "second"'))

  test('in another database, also for a client that has never reached the primary', async () => {
    const primary = { name: 'primary', url: cluster.primary.url.replace(/app$/, 'missing') }
    const { sql } = open(cluster.replicas[0].url, {}, { primary })
    expect((await errorOf(portOf(sql))).code).toBe('3D000')
  })
})

test('reads on a replica that is the primary itself do not count as offloaded', async () => {
  const { sql, warnings } = open(cluster.primary.url)
  await spread(sql, 4)
  expect([sql.cluster.report(), warnings()]).toMatchObject([{ reads: 4, offloaded: 0 }, []])
})

describe('a subscriber', () => {
  const subscriber = () => other.primary
  async function subscribe({ primary }) {
    await primary.admin`create publication everything for all tables`
    await subscriber().admin`truncate items`
    await subscriber().admin.unsafe(
      `create subscription copy connection 'host=127.0.0.1 port=${primary.port} user=postgres dbname=app' publication everything`,
    )
    onTestFinished(async () => {
      for (const change of ['disable', 'set (slot_name = none)'])
        await subscriber().admin.unsafe(`alter subscription copy ${change}`)
      await subscriber().admin`drop subscription copy`
    })
    await until(
      async () => (await subscriber().admin`select from pg_subscription_rel where srsubstate in ('r', 's')`).length,
    )
  }

  test('serves what its position proves, is taken out when it stalls or stops, and never gets a write', async () => {
    const own = await ownCluster({ replicas: 0 })
    await subscribe(own)
    const options = { max_lag: 600, failover_timeout: 0.2 }
    const { sql, warnings } = open(subscriber().url, options, own)
    const first = await insert(sql)
    await until(async () => (await find(sql, first)).port === subscriber().port)
    expect(await find(sql, first)).toEqual({ found: true, port: subscriber().port })
    expect(nodeStatus(sql, 'replica')).toMatchObject({ error: null, positions: true, lag: expect.any(Number) })
    expect((await errorOf(write(sql.replica))).code).toBe('NO_REPLICA')

    const impatient = open(subscriber().url, { max_lag: 0.1 }, own).sql
    await subscriber().admin.begin(async (tx) => {
      await tx`lock items in share mode`
      const id = await insert(impatient)
      await until(() => nodeStatus(impatient, 'replica').error?.includes('past max_lag'))
      expect(staleIn([await find(impatient, id), await find(sql, await insert(sql))])).toEqual([])
    })
    await until(async () => (await portOf(impatient)) === subscriber().port)

    await subscriber().admin`alter subscription copy disable`
    await until(() => warnings().length > 0 && nodeStatus(sql, 'replica').error?.includes('has stopped'))
    expect(await sql.with({ consistency: 'eventual' }, () => portOf(sql))).toBe(own.primary.port)
    await subscriber().admin`alter subscription copy enable`
    const last = await insert(sql)
    await until(async () => (await find(sql, last)).port === subscriber().port)

    await own.primary.kill()
    await until(() => !nodeStatus(sql, 'primary').alive)
    await sql.cluster.ping()
    expect(await sql.with({ consistency: 'eventual' }, () => portOf(sql))).toBe(subscriber().port)
    const unknown = closing(postgres({ nodes: [own.primary.url, subscriber().url], failover_timeout: 0.2 }))
    const errors = await Promise.all(
      [sql, open(subscriber().url, options, own).sql, unknown].map((client) => errorOf(write(client))),
    )
    expect(errors.map(({ code }) => code)).toEqual(Array(3).fill('NO_PRIMARY'))
  })

  test('of another publisher gets no reads, even where this primary has a slot of the same name', async () => {
    await subscribe(await ownCluster({ replicas: 0 }))
    await expectRefused(subscriber().url, 'not to this primary')
    await cluster.primary.admin`select pg_create_logical_replication_slot('copy', 'pgoutput')`
    await expectRefused(subscriber().url, 'not to this primary')
  })
})

describe('with verify_replicas', () => {
  test('no replica serves before the primary has answered', async () => {
    const primary = await relayTo(cluster.primary)
    primary.hangUp()
    const { sql } = open(cluster.replicas[0].url, { verify_replicas: true, failover_timeout: 0.1 }, { primary })
    await errorOf(portOf(sql))
    primary.restore()
    await until(async () => (await portOf(sql)) === cluster.replicas[0].port)
  })

  test('a client that was pointed at a standby stays there', async () => {
    const [standby] = cluster.replicas
    const { sql } = open(cluster.primary.url, { verify_replicas: true }, { primary: standby })
    expect([await portOf(sql), (await errorOf(write(sql))).code]).toEqual([standby.port, '25006'])
  })
})

describe('NO_PRIMARY names the likely mistake', () => {
  const errorWith = (primary, replica) =>
    errorOf(write(connect({ primary, replicas: [{ ...replica, name: 'replica' }] }, { failover_timeout: 0.1 })))

  test('for swapped URLs', async () => {
    const error = await errorWith(cluster.replicas[0], cluster.primary)
    expect([error.code, error.message]).toEqual(['NO_PRIMARY', expect.stringContaining('probably swapped')])
  })

  test("for a pool that an ORM's replication option has pointed at the replica", async () => {
    const error = await errorWith(cluster.replicas[0], cluster.replicas[0])
    expect([error.code, error.message]).toEqual(['NO_PRIMARY', expect.stringContaining("ORM's own replication option")])
  })
})
