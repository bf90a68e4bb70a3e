import type { ReadReason } from '../../base/telemetry/reasons.js'
import type { Node } from '../../cluster/node.js'
import type { Requirement } from '../../consistency/client-writes.js'
import type { FreshnessCheck } from '../../consistency/freshness.js'
import type { Verdict } from '../../routing/verdict.js'
import type { SelectionRequest } from '../selection/snapshot.js'
import type { Target } from './target.js'
import type { Waiter, WaitQueue } from './wait-queue.js'

/** What the dispatcher knows of an operation while it looks for a node. Times are in milliseconds. */
export abstract class Placement implements Waiter, SelectionRequest<Node> {
  verdict: Verdict | null = null
  /** What a replica must have replayed. Null for an operation that needs the primary. */
  requirement: Requirement | null = null
  queue: WaitQueue | null = null
  /** Why a read is on the primary for want of a replica. */
  fallback: ReadReason | null = null
  /** Set where `offload` keeps it on the primary: that reason, or the one that would have kept it there anyway. */
  withheldAs: ReadReason | null = null
  /** The replica that it is waiting for, until `freshBy`. */
  awaited: Node | null = null
  freshBy = 0
  /** When it began to wait for a primary, or for the probes. */
  waitingSince = 0
  /** When a low-priority operation gives up waiting for its share. */
  shareBy = 0
  /** What the attempt in hand has to prove on its own connection. */
  check: FreshnessCheck | null = null
  retries = 0
  declines = 0
  /** The nodes that have failed it, in order. */
  failures: { node: Node; error: unknown }[] | null = null

  constructor(
    readonly target: Target,
    readonly isLowPriority: boolean,
  ) {}

  get wants(): 'primary' | 'replica' | Node {
    if (typeof this.target === 'object') return this.target
    return this.requirement === null || this.isWithheld ? 'primary' : 'replica'
  }

  get isWithheld(): boolean {
    return this.withheldAs !== null
  }

  /** Why it runs where it does. */
  get readReason(): ReadReason {
    return this.withheldAs ?? this.fallback ?? this.verdict?.reason ?? 'read'
  }

  /** Whether it is on a replica on the strength of what was known of that node. */
  get reliesOnProof(): boolean {
    return this.requirement !== null && this.check === null && this.fallback === null && !this.isWithheld
  }

  get hasFailed(): boolean {
    return this.failures !== null
  }

  /** Whether the primary may stand in where a replica was asked for by name. It may not for what a replica would refuse. */
  get isFallbackSafe(): boolean {
    return true
  }

  /** Whether its caller gets rows before it has ended, so that they cannot be held back. */
  get isStreamed(): boolean {
    return true
  }

  /** Whether it concerns one server's sessions, and so cannot be balanced over several primaries. */
  get needsFirstPrimary(): boolean {
    return false
  }

  abstract place(): void
  abstract runOn(node: Node): void
  abstract fail(error: unknown): void
}
