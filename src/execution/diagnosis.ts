import type { Node } from '../cluster/node.js'
import { isMissingTable, isOutage, isReplicaFault, isStandbyRefusal } from '../driver/faults.js'
import { codeOf } from '../errors.js'
import type { Target } from './target.js'

/**
 * What an error says of the node that gave it.
 * - `node-fault`: another node may well answer.
 * - `refused` and `not-replicated`: this statement needs the primary.
 * - `read-only`: the primary refused a write, and may have been demoted.
 * - `own`: the caller would get it anywhere.
 */
export type Diagnosis = 'node-fault' | 'refused' | 'not-replicated' | 'read-only' | 'own'

export function diagnose(error: unknown, node: Node, target: Target): Diagnosis {
  if (node.serverType === 'primary') {
    if (isOutage(error)) return 'node-fault'
    return codeOf(error) === '25006' ? 'read-only' : 'own'
  }
  if (isReplicaFault(error)) return 'node-fault'
  if (target === 'replica') return 'own'
  if (isMissingTable(error) && target === 'auto') return 'not-replicated'
  return isStandbyRefusal(error) ? 'refused' : 'own'
}
