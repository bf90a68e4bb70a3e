/** What is known of an attempt that its node has failed, or has stopped answering. */
export interface FailedAttempt {
  readonly wasSent: boolean
  readonly mayHaveWritten: boolean
  readonly wasOnPrimary: boolean
  /** Whether the node is still in use, and so could fail the next read too. */
  readonly isNodeUp: boolean
  readonly retries: number
  /** Those of them that followed an attempt which a server had seen. Only these can run out. */
  readonly resends: number
}

/**
 * - `requeue`: no server has seen it, so it looks for a node again without using up a retry, within `failover_timeout`.
 * - `retry`: it is tried elsewhere. No storm comes of a read that no server has seen, nor of a node that is out.
 * - `retry-on-budget`: the same, if the client's retry budget allows.
 */
export type RetryDecision = 'give-up' | 'requeue' | 'retry' | 'retry-on-budget'

/** Decides whether a query is sent again after its node has failed it. A write that may have run never is. */
export function decideRetry(attempt: FailedAttempt, maxRetries: number): RetryDecision {
  if (!attempt.wasSent) return attempt.retries < maxRetries && !attempt.wasOnPrimary ? 'retry' : 'requeue'
  if (attempt.mayHaveWritten || attempt.resends >= maxRetries) return 'give-up'
  return attempt.isNodeUp ? 'retry-on-budget' : 'retry'
}
