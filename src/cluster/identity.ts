import type { TextRow } from '../driver/port.js'
import type { Cluster } from './cluster.js'
import type { Node } from './node.js'

/** What each new connection of a node's pool is asked. */
export function identification(_node: Node): string {
  return 'select 1'
}

export function onConnection(_cluster: Cluster, _node: Node, _row: TextRow | null, _processId: number | null): void {}
