import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { inspect } from 'node:util'
import { context, SpanKind, SpanStatusCode } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { InMemoryMetricExporter, MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'
import pino from 'pino'
import { Registry } from 'prom-client'
import { beforeAll, expect, onTestFinished, test } from 'vitest'
import { opentelemetry } from '../../src/integrations/metrics/opentelemetry.js'
import { prometheus } from '../../src/integrations/metrics/prometheus.js'
import { sharded } from '../../src/integrations/sharding/index.js'
import { LOGIN } from '../harness/server.js'
import {
  closing,
  connect,
  errorOf,
  everyNodeUp,
  ITEMS,
  isOnReplica,
  ownCluster,
  postgres,
  recordEvents,
  relayTo,
  sharedCluster,
  until,
  untilNothingInFlight,
} from '../support/index.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })

beforeAll(() => {
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
  return () => context.disable()
})

function createSdk() {
  const [spans, metrics] = [new InMemorySpanExporter(), new InMemoryMetricExporter(1)]
  const tracerProvider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(spans)] })
  const meterProvider = new MeterProvider({ readers: [new PeriodicExportingMetricReader({ exporter: metrics })] })
  onTestFinished(() => meterProvider.shutdown())
  const collect = () => meterProvider.forceFlush().then(() => metrics.getMetrics().at(-1).scopeMetrics[0].metrics)
  return { providers: { tracerProvider, meterProvider }, spans, collect }
}

function createPino(level = 'info') {
  const lines = []
  return { lines, logger: pino({ level }, { write: (line) => lines.push(JSON.parse(line)) }) }
}

function recordChannel() {
  const events = []
  const record = (event) => events.push(event)
  subscribe('postgres-resolver:query', record)
  onTestFinished(() => void unsubscribe('postgres-resolver:query', record))
  return events
}

test('each query is one event, on the channel and on the cluster', async () => {
  const sql = connect(cluster, { max_wait: 10 })
  const [published, emitted] = [recordChannel(), recordEvents(sql, 'query')]
  await sql.with({ label: 'list' }, () => sql`select * from items`)
  await errorOf(sql.begin((tx) => tx`insert into items (id) values (null)`))
  expect(emitted).toMatchObject([
    {
      node: 'replica1',
      role: 'replica',
      reason: 'read',
      label: 'list',
      command: 'SELECT',
      attempts: 1,
      outcome: 'ok',
      code: null,
    },
    {
      node: 'primary',
      role: 'primary',
      reason: 'transaction',
      label: null,
      command: 'INSERT',
      outcome: 'error',
      code: '23502',
    },
  ])
  expect(emitted[0].duration).toBeGreaterThan(emitted[0].wait)
  expect(emitted).toMatchObject(published)
})

test('status counts the reads that stayed on the primary, by reason', async () => {
  const sql = connect(cluster, { max_wait: 10 })
  await sql`select 1`
  await sql`insert into items default values`
  await sql`select pg_try_advisory_xact_lock(1)`
  await sql`select 1 /* route: primary */`
  await sql.begin((tx) => [tx`select 1`, tx`select 2`])
  expect(sql.cluster.status().primaryReads).toEqual({ function: 1, hint: 1, transaction: 2 })
})

test('prom-client gets queries, latency, fallbacks, shed work and the nodes', async () => {
  const registry = new Registry()
  const sql = connect(cluster, { max_in_flight: 1 })
  await until(() => isOnReplica(sql))
  await untilNothingInFlight(sql)
  const stop = prometheus(sql, { registry })
  await sql.with({ label: 'a "b"\n' }, () =>
    Promise.allSettled([sql`select count(*) from items`, sql`select count(*) from items`]),
  )
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
  await sql`insert into items default values`
  await sql`select count(*) from items`
  await sql.cluster.ping()
  const text = await registry.metrics()
  for (const line of [
    'queries_total{node="replica1",role="replica",label="a \\"b\\"\\n",outcome="ok"} 1',
    'query_duration_seconds_count{node="primary",role="primary",label="",outcome="ok"} 2',
    'fallbacks_total{reason="not-fresh"} 1',
    'shed_total{label="a \\"b\\"\\n"} 1',
    'retries_total 0',
    'node_up{node="replica1",role="replica"} 1',
    'node_lag_seconds{node="replica1",role="replica"}',
    'node_in_flight{node="primary",role="primary"} 0',
  ]) {
    expect(text).toContain(`postgres_resolver_${line}`)
  }
  expect(text).not.toContain('items')
  stop()
  expect(registry.getMetricsAsArray()).toEqual([])
})

test("OpenTelemetry gets client spans under the caller's parent, and the conventional histogram", async () => {
  const { providers, spans, collect } = createSdk()
  const sql = connect(cluster, { max_wait: 10 })
  opentelemetry(sql, providers)
  const tracer = providers.tracerProvider.getTracer('test')
  const request = (name, query) =>
    tracer.startActiveSpan(name, (span) =>
      query()
        .catch(() => {})
        .then(() => span.spanContext().spanId),
    )
  const parents = await Promise.all([
    request('a', () => sql`select 1`),
    request('b', () => sql`update items set id = 1 / 0`),
  ])

  const [read, write] = ['SELECT app', 'UPDATE app'].map((name) =>
    spans.getFinishedSpans().find((span) => span.name === name),
  )
  expect([read, write].map((span) => span.parentSpanContext.spanId)).toEqual(parents)
  expect(read).toMatchObject({
    kind: SpanKind.CLIENT,
    attributes: {
      'db.system.name': 'postgresql',
      'db.namespace': 'app',
      'server.address': '127.0.0.1',
      'server.port': cluster.replicas[0].port,
    },
  })
  expect(Math.abs(read.startTime[0] - Date.now() / 1000)).toBeLessThan(60)
  expect(write).toMatchObject({
    status: { code: SpanStatusCode.ERROR },
    attributes: { 'db.response.status_code': '22012', 'error.type': '22012' },
  })
  const names = (await collect()).map(({ descriptor }) => descriptor.name)
  expect(names).toEqual(
    expect.arrayContaining(['db.client.operation.duration', 'postgres_resolver.node.up', 'postgres_resolver.node.lag']),
  )
})

test('pino gets one line for each change of state, and none for a query', async () => {
  const { lines, logger } = createPino()
  const relay = await relayTo(cluster.replicas[0])
  const sql = connect(cluster, { replicas: [{ url: relay.url, name: 'relayed' }], logger, health: { interval: 0.02 } })
  await everyNodeUp(sql)
  lines.length = 0
  for (let read = 0; read < 5; read++) await sql`select 1`
  relay.hangUp()
  const rounds = recordEvents(sql, 'probe')
  await until(() => rounds.length > 3)
  relay.restore()
  await everyNodeUp(sql)
  expect(lines).toMatchObject([
    { level: 40, event: 'down', node: 'relayed' },
    { level: 30, event: 'up', node: 'relayed' },
  ])
})

test('no error, event, metric, span or log line of ours holds a password or a parameter', async () => {
  const VALUE = 'planted-value'
  const own = await ownCluster()
  const [primary, heir, spare] = own.servers
  await primary.admin.unsafe(
    `create function flaky(text) returns int language plpgsql stable as $$ begin raise io_error; end $$`,
  )
  await own.caughtUp()
  const relay = await relayTo(primary)
  const { lines, logger } = createPino('debug')
  const [registry, sdk, published] = [new Registry(), createSdk(), recordChannel()]
  const options = {
    logger,
    debug: () => {},
    failover_timeout: 0.2,
    max_lag: 0.2,
    health: { interval: 0.05, timeout: 0.5, abandon_after: 1 },
  }
  let discover = () => [relay.url, heir.url, spare.url]
  const sql = closing(postgres({ nodes: () => discover(), fallback: false, max_in_flight: 1, ...options }))
  prometheus(sql, { registry })
  opentelemetry(sql, sdk.providers)
  const names = ['probe', 'up', 'down', 'join', 'leave', 'role', 'lag', 'breaker', 'failover', 'split-brain', 'query']
  const events = recordEvents(sql, ...names)
  const seen = (name) => until(() => events.some(({ event }) => event === name))
  const errors = []
  const provoke = async (attempt) => errors.push(await errorOf(Promise.resolve().then(attempt)))
  const write = (client = sql) => client`insert into items (name) values (${VALUE})`

  await provoke(() => postgres(primary.url.replace('127.0.0.1', '[bad')))
  await provoke(() => postgres(primary.url, { replicas: heir.url, balancer: heir.url }))
  await provoke(() => sql.session({ after: VALUE }, () => {}))
  await everyNodeUp(sql)
  await errorOf(sql`select ${VALUE}::text::int`)
  await provoke(() => sql.with({ timeout: 0 }, write))
  await provoke(async () => write(await sql.transaction((tx) => ({ tx })).then(({ tx }) => tx)))
  await sql.begin(() => provoke(write))
  const shards = sharded({ shards: { a: sql, b: connect(own) }, pick: (key) => key })
  await provoke(() => shards.withKey(VALUE, write))
  await sql.transaction(() => provoke(() => write(shards.shard('b'))))
  await until(
    async () =>
      (await provoke(() => sql.session(() => sql`select flaky(${VALUE})`))) &&
      events.some(({ event }) => event === 'breaker'),
  )

  await spare.pauseReplay()
  await write()
  await seen('lag')
  discover = () => [relay.url, heir.url]
  await seen('leave')
  discover = () => Promise.reject(new Error(`cannot reach ${primary.url} with password=${LOGIN.password}`))
  await until(() => lines.some(({ event }) => event === 'discovery'))
  // A promoted standby takes over only if it has every write.
  const stranded = connect(own, { primary: relay.url, replicas: [], connect_timeout: 1, ...options })
  await write(stranded)
  await heir.catchUpWith(primary)
  await heir.promote()
  const fresh = closing(postgres({ nodes: [primary.url, heir.url], ...options }))
  const splits = recordEvents(fresh, 'split-brain')
  await provoke(() => write(fresh))
  await until(() => sql.cluster.status().nodes.some(({ role }) => role === 'unknown'))
  await sql.primary`select 1`.describe()
  relay.silence()
  await provoke(() => write(stranded))
  await provoke(() => write(stranded))
  await seen('failover')

  const ours = errors.filter(({ name }) => name === 'ResolverError')
  expect(new Set(ours.map(({ code }) => code)).size).toBe(11)
  expect(new Set([...events, ...splits].map(({ event }) => event))).toEqual(new Set(names))
  const spans = sdk.spans
    .getFinishedSpans()
    .map(({ name, attributes, events, status }) => ({ name, attributes, events, status }))
  const everything = [
    ours,
    events,
    splits,
    published,
    lines,
    spans,
    await sdk.collect(),
    await registry.metrics(),
    sql.cluster.status(),
  ]
  const output = inspect(everything, { depth: 10, showHidden: true, maxArrayLength: null, maxStringLength: null })
  for (const secret of [VALUE, 'p4ss', 'postgres://app']) expect(output).not.toContain(secret)
})
