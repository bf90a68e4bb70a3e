import { isFull, isOutage, isReplicaFault, isServerError, isStandbyRefusal } from '../base/driver/faults.js'
import { codeOf } from '../base/errors.js'

/** What an error says of the node that gave it. */
export type Diagnosis =
  /** The caller would get the same error anywhere. */
  | 'own'
  /** Another node may well answer. */
  | 'node-fault'
  /** The node has no connection to spare. */
  | 'full'
  /** A standby refused the statement, which needs the primary. */
  | 'refused'
  /** The primary may have a table, a column, a value or a grant that the replica has yet to replay. */
  | 'maybe-stale'
  /** The primary refused a write, and may have been demoted. */
  | 'read-only'

/** Bad syntax, a division by zero, a limit or a time-out that was reached, and a cancellation. */
const SAME_EVERYWHERE = /^(42601|22012|5[347]...|55P03)$/

export function diagnose(error: unknown, isOnPrimary: boolean, mayUsePrimary: boolean): Diagnosis {
  if (isFull(error)) return 'full'
  if (isOnPrimary) {
    if (isOutage(error)) return 'node-fault'
    return codeOf(error) === '25006' ? 'read-only' : 'own'
  }
  if (isReplicaFault(error)) return 'node-fault'
  if (!mayUsePrimary) return 'own'
  if (isStandbyRefusal(error)) return 'refused'
  return isServerError(error) && !SAME_EVERYWHERE.test(error.code) ? 'maybe-stale' : 'own'
}

/** An attempt that did not bring a result, and what the operation has been through. */
export interface FailedAttempt {
  /**
   * A diagnosis, or one of these:
   * - `replica-behind`: the freshness check on the attempt's own connection failed.
   * - `recalled`: the pool was replaced before the attempt was sent, or the proof of its freshness became void.
   * - `made-room`: the node was full, and our own connection to it has been closed.
   * - `demoted`: the primary refused a write that cannot have committed, and a probe has found it to be a standby.
   */
  readonly cause: Diagnosis | 'replica-behind' | 'recalled' | 'made-room' | 'demoted'
  /** False once the caller has had rows or has given up, and on a connection whose session cannot be replaced. */
  readonly canStartOver: boolean
  readonly wasSent: boolean
  readonly mayHaveWritten: boolean
  readonly wasOnPrimary: boolean
  /** A read that left its transaction for a replica. Only the server may abort that transaction, so it goes back there. */
  readonly isSplit: boolean
  /** A read that took its session's settings to a replica, which may refuse a value that the session has accepted. */
  readonly carriedSettings: boolean
  /** Whether the primary may know better than a replica. Not after a strong read, nor while there is no primary. */
  readonly mayAskPrimary: boolean
  /** Whether the node is still in use, and so could fail the next read too. */
  readonly isNodeUp: boolean
  readonly retries: number
  /** The retries that followed an attempt which a server had seen. Only these can run out. */
  readonly resends: number
}

export type Next =
  /** The caller gets this attempt's outcome. */
  | 'finish'
  /** Select a node again. The attempt was no fault of its node. */
  | 'select-again'
  /** No server has seen the attempt, so it uses up no retry. `failover_timeout` bounds how long this goes on. */
  | 'requeue'
  /** Try another node. No storm comes of a read that no server has seen, nor of a node that is out. */
  | 'retry'
  /** The same, if the client's retry budget allows. */
  | 'retry-on-budget'
  | 'use-primary'

/** The one place where it is decided whether something is sent again. A write that may have run never is. */
export function decide(attempt: FailedAttempt, maxRetries: number): Next {
  const { cause, wasOnPrimary } = attempt
  if (cause === 'made-room' || (cause === 'recalled' && !attempt.wasSent)) return 'select-again'
  if (!attempt.canStartOver) return 'finish'
  if (cause === 'replica-behind' || cause === 'recalled') return 'select-again'
  if (cause === 'demoted') return 'requeue'
  if (cause === 'refused' || attempt.isSplit) return 'use-primary'
  const isNodeFault = cause === 'node-fault' || (cause === 'full' && !wasOnPrimary)
  if (!isNodeFault) {
    const isInDoubt = attempt.carriedSettings || (cause === 'maybe-stale' && attempt.mayAskPrimary)
    return isInDoubt ? 'use-primary' : 'finish'
  }
  if (!attempt.wasSent) return attempt.retries < maxRetries && !wasOnPrimary ? 'retry' : 'requeue'
  if (attempt.mayHaveWritten || attempt.resends >= maxRetries) return 'finish'
  return attempt.isNodeUp ? 'retry-on-budget' : 'retry'
}
