import type { ClusterStatus, NodeStatus } from '../../base/telemetry/events.js'

/** The metrics that the Prometheus and OpenTelemetry adapters have in common. */

export const DURATION_BUCKETS = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10]

export interface Sample {
  readonly labels: Readonly<Record<string, string>>
  readonly value: number
}

/** A metric that is read from `cluster.status()` at each scrape, and so costs a query nothing. */
export interface StatusMetric {
  /** OpenTelemetry's name, after `postgres_resolver.`. Prometheus's is made from it. */
  readonly name: string
  readonly kind: 'gauge' | 'counter'
  readonly unit: 's' | ''
  readonly help: string
  readonly labelNames: readonly string[]
  /** A value that is not known has no sample, so that no alert takes it for zero. */
  read(status: ClusterStatus): Sample[]
}

type Reading = number | boolean | null | undefined

const samplesOf = (value: Reading, labels: Sample['labels'] = {}): Sample[] =>
  value === null || value === undefined ? [] : [{ labels, value: Number(value) }]

function ofNode(
  name: string,
  unit: 's' | '',
  help: string,
  read: (node: NodeStatus, status: ClusterStatus) => Reading,
): StatusMetric {
  return {
    name: `node.${name}`,
    kind: 'gauge',
    unit,
    help,
    labelNames: ['node', 'role'],
    read: (status) =>
      status.nodes.flatMap((node) => samplesOf(read(node, status), { node: node.name, role: node.role })),
  }
}

function ofClient(
  name: string,
  kind: StatusMetric['kind'],
  help: string,
  read: (status: ClusterStatus) => Reading,
): StatusMetric {
  return { name, kind, unit: '', help, labelNames: [], read: (status) => samplesOf(read(status)) }
}

/** A client that has not been used yet has asked no node anything, which does not make its nodes down. */
const isUp = ({ alive }: NodeStatus, { hasPrimary }: ClusterStatus): Reading =>
  alive || hasPrimary !== null ? alive : null

export const STATUS_METRICS: readonly StatusMetric[] = [
  ofNode('up', '', 'Whether the node answers probes', isUp),
  ofNode('excluded', '', 'Whether the node is up and yet gets no work, for a reason other than a drain', (node) =>
    Boolean(node.alive && node.error && !node.drained),
  ),
  ofNode('drained', '', 'Whether the node has been drained', ({ drained }) => drained),
  ofNode('lag', 's', 'How far the node is behind the primary', ({ lag }) => lag),
  ofNode('latency', 's', 'The round trip of a probe', ({ latency }) => latency),
  ofNode('in_flight', '', 'Queries and transactions on the node', ({ inFlight }) => inFlight),
  ofClient('has_primary', 'gauge', 'Whether writes have a node to go to', ({ hasPrimary }) => hasPrimary),
  ofClient('split_brain', 'gauge', 'Whether several nodes accept writes', ({ splitBrain }) => splitBrain),
  ofClient('failovers', 'counter', 'Times that writes have moved to another node', ({ failovers }) => failovers),
  ofClient('write_log.up', 'gauge', 'Whether the write log can be used', ({ writeLog }) =>
    !writeLog || writeLog.state === 'connecting' ? null : writeLog.state === 'up',
  ),
  ofClient('write_log.failures', 'counter', 'Failures of the write log', ({ writeLog }) => writeLog?.failures),
  {
    name: 'primary_reads',
    kind: 'counter',
    unit: '',
    help: 'Reads that ran on the primary',
    labelNames: ['reason'],
    read: ({ primaryReads }) => Object.entries(primaryReads).flatMap(([reason, reads]) => samplesOf(reads, { reason })),
  },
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
