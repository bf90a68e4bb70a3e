export interface Load {
  readonly inFlight: number
  readonly lowInFlight: number
  /** The size of the node's pool. */
  readonly connections: number
}

/** A fallback is a read on the primary for want of a replica. */
export type Claim = 'normal' | 'fallback' | 'low'

/** How long a low-priority operation waits for its share of a node where no `max_in_flight` says to refuse it. */
export const LOW_PRIORITY_PATIENCE = 60_000

/** Fallbacks and low-priority work stop at this part of the limit, which leaves the rest to writes and urgent reads. */
const YIELDING_SHARE = 0.75
const LOW_SHARE = 0.5

const part = (whole: number, share: number): number => Math.max(1, Math.floor(whole * share))

/** Whether a node takes one more piece of work. `limit` is `max_in_flight`, or infinite. */
export function admits(load: Load, claim: Claim, limit: number): boolean {
  if (claim === 'normal') return load.inFlight < limit
  if (load.inFlight >= part(limit, YIELDING_SHARE)) return false
  return claim === 'fallback' || load.lowInFlight < part(Math.min(limit, load.connections), LOW_SHARE)
}
