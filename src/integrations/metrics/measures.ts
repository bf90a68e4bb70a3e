import type { NodeStatus } from '../../base/telemetry/events.js'

/** What the Prometheus and OpenTelemetry adapters have in common. */

export const DURATION_BUCKETS = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10]

export interface NodeGauge {
  readonly name: string
  readonly unit: string
  readonly help: string
  read(node: NodeStatus): number | null
}

export const NODE_GAUGES: readonly NodeGauge[] = [
  { name: 'up', unit: '', help: 'Whether the node answers probes', read: ({ alive }) => Number(alive) },
  { name: 'lag', unit: 's', help: 'How far the node is behind the primary', read: ({ lag }) => lag },
  { name: 'latency', unit: 's', help: 'The round trip of a probe', read: ({ latency }) => latency },
  { name: 'in_flight', unit: '', help: 'Queries and transactions on the node', read: ({ inFlight }) => inFlight },
]

const MAX_LABELS = 200

/** Keeps a label made from a request id from growing the metrics without end. */
export function boundedLabels(): (label: string | null) => string | null {
  const seen = new Set<string>()
  return (label) => {
    if (label === null) return null
    if (seen.size < MAX_LABELS) seen.add(label)
    return seen.has(label) ? label : 'other'
  }
}
