import { Counter, Gauge, Histogram, type Registry, register } from 'prom-client'
import type { Observable, QueryEvent } from '../../base/telemetry/events.js'
import { boundedLabels, DURATION_BUCKETS, STATUS_METRICS, type StatusMetric } from './measures.js'

export interface PrometheusOptions {
  /** Defaults to prom-client's global registry. */
  registry?: Registry | undefined
  /** Defaults to `postgres_resolver_`. Two clients on one registry need two prefixes. */
  prefix?: string | undefined
}

const prometheusName = ({ name, kind, unit }: StatusMetric): string =>
  `${name.replaceAll('.', '_')}${unit === 's' ? '_seconds' : ''}${kind === 'counter' ? '_total' : ''}`

/**
 * Registers the metrics of a postgres.js client or a `pg` pool with prom-client. Returns a function that removes them.
 *
 * @example
 * prometheus(sql)
 * app.get('/metrics', async (_, response) => response.type(register.contentType).send(await register.metrics()))
 */
export function prometheus(sql: Observable, options: PrometheusOptions = {}): () => void {
  const { registry = register, prefix = 'postgres_resolver_' } = options
  const names: string[] = []
  const describe = (suffix: string, help: string, labelNames: readonly string[]) => {
    names.push(prefix + suffix)
    return { name: prefix + suffix, help, labelNames, registers: [registry] }
  }

  const byQuery = ['node', 'role', 'label', 'outcome']
  const queries = new Counter(describe('queries_total', 'Queries that have ended', byQuery))
  const duration = new Histogram({
    ...describe('query_duration_seconds', 'From the start of a query to its end, waits included', byQuery),
    buckets: DURATION_BUCKETS,
  })
  const fallbacks = new Counter(
    describe('fallbacks_total', 'Reads that used the primary because no replica would do', ['reason']),
  )
  const retries = new Counter(describe('retries_total', 'Attempts after the first', []))
  const shed = new Counter(describe('shed_total', 'Work refused with OVERLOADED', ['label']))

  for (const metric of STATUS_METRICS) {
    const description = describe(prometheusName(metric), metric.help, metric.labelNames)
    function collect(this: Counter | Gauge): void {
      this.reset()
      // After a reset, a metric without labels would still show a zero.
      this.remove({})
      for (const { labels, value } of metric.read(sql.cluster.status({ wake: false }))) this.inc(labels, value)
    }
    if (metric.kind === 'counter') new Counter({ ...description, collect })
    else new Gauge({ ...description, collect })
  }

  const bounded = boundedLabels()
  const onQuery = (event: QueryEvent): void => {
    const label = bounded(event.label) ?? ''
    const labels = { node: event.node ?? '', role: event.role ?? '', label, outcome: event.outcome }
    queries.inc(labels)
    duration.observe(labels, event.duration)
    if (event.fallback) fallbacks.inc({ reason: event.reason })
    if (event.attempts > 1) retries.inc(event.attempts - 1)
    if (event.outcome === 'shed') shed.inc({ label })
  }
  sql.cluster.on('query', onQuery)

  return () => {
    sql.cluster.off('query', onQuery)
    for (const name of names) registry.removeSingleMetric(name)
  }
}

export default prometheus
