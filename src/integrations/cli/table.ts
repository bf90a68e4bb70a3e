import type { ClusterStatus } from '../../base/telemetry/events.js'

const milliseconds = (seconds: number | null): string => (seconds === null ? '-' : `${(seconds * 1000).toFixed(1)} ms`)

/** One line for each node, under a line of headings. */
export function statusTable({ nodes }: Pick<ClusterStatus, 'nodes'>): string[] {
  const rows = [
    ['node', 'role', 'state', 'lag', 'latency', 'positions', ''],
    ...nodes.map((node) => [
      node.name,
      node.role,
      node.alive ? 'up' : 'down',
      milliseconds(node.lag),
      milliseconds(node.latency),
      node.alive && node.positions ? 'yes' : 'no',
      node.error ?? '',
    ]),
  ]
  const widthOf = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0))
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widthOf(column)))
      .join('  ')
      .trimEnd(),
  )
}
