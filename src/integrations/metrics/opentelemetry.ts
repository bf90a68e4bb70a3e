import {
  type Attributes,
  type BatchObservableCallback,
  type MeterProvider,
  metrics,
  SpanKind,
  SpanStatusCode,
  type TracerProvider,
  trace,
} from '@opentelemetry/api'
import type { Observable, QueryEvent } from '../../base/telemetry/events.js'
import { boundedLabels, DURATION_BUCKETS, STATUS_METRICS } from './measures.js'

export interface OpenTelemetryOptions {
  /** Both default to the global providers. */
  tracerProvider?: TracerProvider | undefined
  meterProvider?: MeterProvider | undefined
}

const SCOPE = 'postgres-resolver'
const SQLSTATE = /^(?!E)[0-9A-Z]{5}$/

/**
 * Records a span for each query of a postgres.js client or a `pg` pool, and its metrics. Returns a function that stops
 * the recording.
 *
 * @example
 * const stop = opentelemetry(sql, { tracerProvider, meterProvider })
 */
export function opentelemetry(sql: Observable, options: OpenTelemetryOptions = {}): () => void {
  const tracer = (options.tracerProvider ?? trace).getTracer(SCOPE)
  const meter = (options.meterProvider ?? metrics).getMeter(SCOPE)

  const duration = meter.createHistogram('db.client.operation.duration', {
    unit: 's',
    description: 'From the start of a query to its end, waits included',
    advice: { explicitBucketBoundaries: DURATION_BUCKETS },
  })
  const fallbacks = meter.createCounter('postgres_resolver.fallbacks', {
    description: 'Reads that used the primary because no replica would do',
  })
  const retries = meter.createCounter('postgres_resolver.retries', { description: 'Attempts after the first' })
  const shed = meter.createCounter('postgres_resolver.shed', { description: 'Work refused with OVERLOADED' })

  const observed = STATUS_METRICS.map(({ name, kind, unit, help, read }) => {
    const create = kind === 'counter' ? 'createObservableCounter' : 'createObservableGauge'
    return { instrument: meter[create](`postgres_resolver.${name}`, { unit, description: help }), read }
  })
  const instruments = observed.map(({ instrument }) => instrument)
  const observeStatus: BatchObservableCallback = (result) => {
    const status = sql.cluster.status({ wake: false })
    for (const { instrument, read } of observed) {
      for (const { labels, value } of read(status)) {
        const attributes = Object.entries(labels).map(([name, label]) => [`postgres_resolver.${name}`, label])
        result.observe(instrument, value, Object.fromEntries(attributes))
      }
    }
  }
  meter.addBatchObservableCallback(observeStatus, instruments)

  const bounded = boundedLabels()
  // The event is emitted in the async context that started the query, so the span gets the caller's parent.
  const onQuery = (event: QueryEvent): void => {
    const attributes = attributesOf(event, bounded(event.label))
    duration.record(event.duration, attributes)
    if (event.fallback) fallbacks.add(1, { 'postgres_resolver.reason': event.reason })
    if (event.attempts > 1) retries.add(event.attempts - 1)
    if (event.outcome === 'shed') shed.add(1)

    const end = performance.now()
    const span = tracer.startSpan([event.command, event.server?.database].filter(Boolean).join(' '), {
      kind: SpanKind.CLIENT,
      startTime: end - event.duration * 1000,
      attributes: {
        ...attributes,
        'postgres_resolver.reason': event.reason,
        'postgres_resolver.attempts': event.attempts,
        'postgres_resolver.wait': event.wait,
      },
    })
    if (event.outcome !== 'ok') span.setStatus({ code: SpanStatusCode.ERROR })
    span.end(end)
  }
  sql.cluster.on('query', onQuery)

  return () => {
    sql.cluster.off('query', onQuery)
    meter.removeBatchObservableCallback(observeStatus, instruments)
  }
}

function attributesOf(event: QueryEvent, label: string | null): Attributes {
  const attributes = {
    'db.system.name': 'postgresql',
    'db.operation.name': event.command,
    'db.namespace': event.server?.database,
    'db.response.status_code': SQLSTATE.test(event.code ?? '') ? event.code : null,
    'server.address': event.server?.address,
    'server.port': event.server?.port,
    'error.type': event.outcome === 'ok' ? null : (event.code ?? '_OTHER'),
    'postgres_resolver.node': event.node,
    'postgres_resolver.role': event.role,
    'postgres_resolver.label': label,
    'postgres_resolver.outcome': event.outcome,
  }
  return Object.fromEntries(
    Object.entries(attributes).flatMap(([key, value]) => (value === null || value === undefined ? [] : [[key, value]])),
  )
}

export default opentelemetry
