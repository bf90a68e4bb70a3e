import { Counter, Gauge, Histogram, type Registry, register } from 'prom-client'
import type { NodeStatus, Observable, QueryEvent } from '../../base/telemetry/events.js'
import { boundedLabels, DURATION_BUCKETS, NODE_GAUGES } from './measures.js'

export interface PrometheusOptions {
  /** Defaults to prom-client's global registry. */
  registry?: Registry | undefined
  /** Defaults to `postgres_resolver_`. Two clients on one registry need two prefixes. */
  prefix?: string | undefined
}

/** Registers a client's metrics. Returns a function that removes them again. */
export function prometheus(sql: Observable, options: PrometheusOptions = {}): () => void {
  const { registry = register, prefix = 'postgres_resolver_' } = options
  const names: string[] = []
  const describe = (suffix: string, help: string, labelNames: string[]) => {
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

  for (const { name, unit, help, read } of NODE_GAUGES) {
    new Gauge({
      ...describe(`node_${name}${unit === 's' ? '_seconds' : ''}`, help, ['node', 'role']),
      collect() {
        this.reset()
        const set = (node: NodeStatus, value: number | null): unknown =>
          value !== null && this.set({ node: node.name, role: node.role }, value)
        for (const node of sql.cluster.status({ wake: false }).nodes) set(node, read(node))
      },
    })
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
