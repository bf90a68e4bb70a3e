/** What is known of an attempt that its node has failed, or has stopped answering. */
export interface FailedAttempt {
  readonly wasSent: boolean
  readonly mayHaveWritten: boolean
  readonly wasOnPrimary: boolean
  /** Whether the node is still in use, and so could fail the next read too. */
  readonly isNodeUp: boolean
  readonly retries: number
}

/**
 * - `requeue`: it never left for the primary, and waits for one again without using up a retry.
 * - `retry`: it is tried elsewhere. No storm comes of a read that no server has seen, nor of a node that is out.
 * - `retry-on-budget`: the same, if the client's retry budget allows.
 */
export type RetryDecision = 'give-up' | 'requeue' | 'retry' | 'retry-on-budget'

/** Decides whether a query is sent again after its node has failed it. A write that may have run never is. */
export function decideRetry(attempt: FailedAttempt, maxRetries: number): RetryDecision {
  if (!attempt.wasSent && attempt.wasOnPrimary) return 'requeue'
  if (!attempt.wasSent && attempt.retries === 0) return 'retry'
  if ((attempt.wasSent && attempt.mayHaveWritten) || attempt.retries >= maxRetries) return 'give-up'
  return attempt.wasSent && attempt.isNodeUp ? 'retry-on-budget' : 'retry'
}
