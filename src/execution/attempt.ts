import type { Pool } from '../base/driver/port.js'
import type { ReadReason } from '../base/telemetry/reasons.js'
import type { Node } from '../cluster/node.js'
import type { FreshnessCheck } from '../consistency/freshness.js'
import type { Choice } from './dispatch/placement.js'

/** How one attempt ended. */
export type Outcome =
  | { readonly kind: 'result'; readonly value: unknown }
  /** The server's or the driver's answer. */
  | { readonly kind: 'error'; readonly error: unknown }
  /** No answer will come. The caller gets `error` unless the operation is tried again. */
  | { readonly kind: 'node-lost'; readonly error: unknown; readonly cause: unknown }
  /** The freshness check on the attempt's own connection failed. */
  | { readonly kind: 'replica-behind' }
  /** The pool was replaced before the attempt was sent, or the proof of its freshness became void. */
  | { readonly kind: 'recalled' }

export const REPLICA_BEHIND: Outcome = { kind: 'replica-behind' }
export const RECALLED: Outcome = { kind: 'recalled' }

/** One try of an operation on one node. */
export class Attempt implements Choice {
  readonly node: Node
  readonly check: FreshnessCheck | null
  readonly detour: ReadReason | null
  /** Null until the attempt has ended. */
  outcome: Outcome | null = null
  readonly ended: Promise<Outcome>
  private resolve!: (outcome: Outcome) => void

  /** `pool` is the node's pool that counts the attempt, or null on a connection that is held already. */
  constructor(
    { node, check, detour }: Choice,
    readonly pool: Pool | null,
  ) {
    this.node = node
    this.check = check
    this.detour = detour
    this.ended = new Promise((resolve) => {
      this.resolve = resolve
    })
  }

  /** Only the first outcome counts. */
  end(outcome: Outcome): void {
    this.outcome ??= outcome
    this.resolve(outcome)
  }
}
