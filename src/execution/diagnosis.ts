import { isOutage, isReplicaFault, isServerError, isStandbyRefusal } from '../base/driver/faults.js'
import { codeOf } from '../base/errors.js'
import type { Node } from '../cluster/node.js'
import type { Target } from './dispatch/target.js'

/**
 * What an error says of the node that gave it.
 * - `node-fault`: another node may well answer.
 * - `refused`: this statement needs the primary.
 * - `maybe-stale`: the primary may have a table, a column, a value or a grant that the replica has yet to replay.
 * - `read-only`: the primary refused a write, and may have been demoted.
 * - `own`: the caller would get it anywhere.
 */
export type Diagnosis = 'node-fault' | 'refused' | 'maybe-stale' | 'read-only' | 'own'

/** Bad syntax, a division by zero, a limit or a time-out that was reached, and a cancellation. */
const SAME_EVERYWHERE = /^(42601|22012|5[347]...|55P03)$/

export function diagnose(error: unknown, node: Node, target: Target): Diagnosis {
  if (node.serverType === 'primary') {
    if (isOutage(error)) return 'node-fault'
    return codeOf(error) === '25006' ? 'read-only' : 'own'
  }
  if (isReplicaFault(error)) return 'node-fault'
  if (target === 'replica') return 'own'
  if (isStandbyRefusal(error)) return 'refused'
  return target === 'auto' && isServerError(error) && !SAME_EVERYWHERE.test(error.code) ? 'maybe-stale' : 'own'
}
