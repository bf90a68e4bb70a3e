import { describe, expect, onTestFinished, test } from 'vitest'
import {
  blockFor,
  closing,
  connect,
  errorOf,
  everyNodeUp,
  ITEMS,
  isOnReplica,
  nodeStatus,
  ownCluster,
  portOf,
  postgres,
  recordEvents,
  relayTo,
  sharedCluster,
  spread,
  until,
  untilRunning,
} from '../support/index.js'
import { QUICK, write } from './support.js'

const cluster = sharedCluster({ schema: ITEMS })

describe('probes', () => {
  test('of a silent node delay no other', async () => {
    const relay = await relayTo(cluster.replicas[0])
    relay.silence()
    const sql = connect(cluster, { replicas: [relay.url, cluster.replicas[1].url], health: { timeout: 60 } })
    expect([await write(sql), await sql.session(() => portOf(sql))]).toEqual([
      cluster.primary.port,
      cluster.replicas[1].port,
    ])
  })

  test('take neither a full pool nor a blocked process for a dead node', async () => {
    const sql = connect(cluster, { max: 1, health: { interval: 0.01, timeout: 0.4 } })
    const events = recordEvents(sql, 'down')
    await everyNodeUp(sql)
    await sql.begin(async (tx) => {
      await tx`select pg_sleep(0.6)`
      for (let round = 0; round < 2; round++) {
        const pinged = sql.cluster.ping()
        await new Promise((resolve) => setTimeout(resolve, 1))
        blockFor(700)
        await pinged
      }
    })
    expect(events).toEqual([])
  })

  test('warn once, and seldom try again, where only a replica refuses the login', async () => {
    const relay = await relayTo(cluster.replicas[0])
    const warnings = []
    const onWarning = ({ message }) => message.includes('locked') && warnings.push(message)
    process.on('warning', onWarning)
    onTestFinished(() => void process.off('warning', onWarning))
    const sql = connect(cluster, { replicas: [{ url: relay.url, name: 'locked', password: 'wrong' }], ...QUICK })
    const events = recordEvents(sql, 'probe')
    await until(async () => !(await isOnReplica(sql)) && events.length > 1)
    expect(warnings).toEqual([expect.stringMatching(/locked.*password authentication failed/)])
    expect(relay.accepted()).toBeLessThan(5)
  })
})

describe('sql.cluster', () => {
  test('gives status, picks by criterion, and is not upset by a listener that throws', async () => {
    const sql = connect(cluster, { replicas: [{ url: cluster.replicas[0].url, name: 'replica' }], ...QUICK })
    sql.cluster.on('up', () => JSON.parse('')).on('probe', async () => JSON.parse(''))
    const events = recordEvents(sql, 'up', 'probe')
    const status = await sql.cluster.ping()
    const fine = {
      alive: true,
      lag: expect.any(Number),
      latency: expect.any(Number),
      inFlight: 0,
      error: null,
      positions: true,
      drained: false,
    }
    expect(JSON.parse(JSON.stringify(status))).toEqual({
      healthy: true,
      hasPrimary: true,
      splitBrain: false,
      failovers: 0,
      writeLog: null,
      nodes: [
        { name: 'primary', role: 'primary', ...fine },
        { name: 'replica', role: 'replica', ...fine },
      ],
      primaryReads: {},
    })
    const names = (criterion) =>
      sql.cluster
        .nodes(criterion)
        .map(({ name }) => name)
        .join()
    expect(['alive', 'primary', 'replica', 'prefer-primary', 'prefer-replica'].map(names)).toEqual([
      'primary,replica',
      'primary',
      'replica',
      'primary',
      'replica',
    ])
    expect(await portOf(sql.cluster.pick('primary').sql)).toBe(cluster.primary.port)
    expect(events.map(({ event }) => event).slice(0, 3)).toEqual(['up', 'up', 'probe'])
    expect(() => sql.cluster.pick('best')).toThrow('INVALID_OPTIONS')
    expect(() => sql.cluster.on('failure', () => {})).toThrow('failover')
  })

  test('waits for a node, for a bounded time', async () => {
    const relay = await relayTo(cluster.replicas[0])
    relay.hangUp()
    const sql = connect(cluster, { replicas: [relay.url] })
    expect((await sql.cluster.waitFor('prefer-replica')).name).toBe('primary')
    expect((await errorOf(sql.cluster.waitFor('replica', { timeout: 0.05 }))).code).toBe('NO_REPLICA')
    expect((await errorOf(sql.cluster.waitFor('replica', { signal: AbortSignal.timeout(10) }))).name).toBe(
      'TimeoutError',
    )
    const waiting = sql.cluster.waitFor('replica')
    relay.restore()
    expect(await isOnReplica((await waiting).sql)).toBe(true)
  })
})

describe('nodes', () => {
  test('have their roles detected', async () => {
    const sql = closing(postgres({ nodes: cluster.servers.map(({ url }) => url).reverse() }))
    expect([await isOnReplica(sql), await write(sql)]).toEqual([true, cluster.primary.port])
  })

  test('join and leave by discovery, which may fail or find nothing, and one that leaves finishes its work', async () => {
    const [primary, first, second] = cluster.servers
    let [answer, calls] = [() => [primary.url, first.url], 0]
    const sql = closing(
      postgres({ nodes: async () => ++calls && answer(), connection: { application_name: 'found' }, ...QUICK }),
    )
    const slow = sql`select pg_sleep(0.5), inet_server_port() as port`.execute()
    await untilRunning(first, 'pg_sleep(0.5)')
    answer = () => [primary.url, second.url]
    await until(async () => (await portOf(sql)) === second.port)
    expect((await slow)[0].port).toBe(first.port)
    await until(
      async () => (await first.admin`select from pg_stat_activity where application_name like '%found%'`).length === 0,
    )

    for (answer of [() => [], () => JSON.parse(''), () => [undefined]]) {
      const seen = calls
      await until(() => calls > seen + 1)
      expect(await spread(sql, 2)).toEqual({ [second.port]: 2 })
    }
  })

  test('that refuse the WAL functions are proved fresh by transaction id', async () => {
    const own = await ownCluster({ replicas: 1 })
    await own.primary.admin`revoke execute on function pg_last_wal_replay_lsn, pg_control_system from public`
    await own.caughtUp()
    const sql = connect(own, { wait_for: 'all' })
    await until(() => isOnReplica(sql))
    expect(nodeStatus(sql, 'replica1')).toMatchObject({ alive: true, positions: true })
    await own.replicas[0].pauseReplay()
    await write(sql)
    expect(await isOnReplica(sql)).toBe(false)
    await own.replicas[0].resumeReplay()
    await until(() => isOnReplica(sql))
  })
})

test('discovery and event listeners do not inherit the scope of the query that woke the monitor', async () => {
  const outcomes = []
  const tryQuery = () =>
    void outcomes.push(
      sql.primary`select 1`.then(
        () => 'ok',
        ({ code }) => code,
      ),
    )
  const controller = new AbortController()
  const nodes = () => {
    if (controller.signal.aborted) tryQuery()
    return [cluster.primary.url]
  }
  const sql = closing(postgres({ nodes, ...QUICK }))
  await sql.with({ signal: controller.signal }, () => sql`select 1`)
  controller.abort()
  sql.cluster.on('probe', tryQuery)
  await until(() => outcomes.length > 5)
  expect(new Set(await Promise.all([...outcomes]))).toEqual(new Set(['ok']))
})

test('a new client gives not even its first read to a replica that is past max_lag', async () => {
  const own = await ownCluster({ replicas: 1 })
  await own.replicas[0].pauseReplay()
  await write(own.primary.admin)
  await until(
    async () => (await own.replicas[0].admin`select now() - pg_last_xact_replay_timestamp() > '0.3 s' as old`)[0].old,
  )
  expect(await isOnReplica(connect(own, { max_lag: 0.2 }))).toBe(false)
})
