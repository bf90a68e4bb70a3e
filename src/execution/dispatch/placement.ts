import type { ReadReason } from '../../base/telemetry/reasons.js'
import type { Node } from '../../cluster/node.js'
import type { FreshnessCheck } from '../../consistency/freshness.js'
import type { Route } from '../route.js'
import type { SelectionRequest, WaitReason } from '../selection/snapshot.js'

/** What the dispatcher needs of an operation that is looking for a node. */
export interface Placement extends SelectionRequest<Node> {
  readonly route: Route
  /** The nodes that have failed the operation, in order. */
  readonly failures: readonly { readonly node: Node; readonly error: unknown }[] | null
  /** Whether the caller gets rows before the operation has ended, so that they cannot be held back. */
  readonly isStreamed: boolean
  /** Whether the operation concerns one server's sessions, and so cannot be balanced over several primaries. */
  readonly needsFirstPrimary: boolean
  /** The primary that the caller already has a connection to. */
  readonly connectedTo: Node | null
  /** When the operation began to wait for its turn behind others, or zero. */
  readonly queuedAt: number
  /** The replica whose replay the operation is waiting for. */
  awaitedReplica: Node | null
  waitingSince: number
  replayWaitDeadline: number
  sampleWaitDeadline: number
  capacityWaitDeadline: number
  /** Called as the operation begins to wait, with the function that withdraws it. */
  onWait(reason: WaitReason, withdraw: () => void): void
  /** Called at once with the choice, so that the next selection counts this operation in the node's load. */
  occupy(choice: Choice): void
  /** Called in place of `occupy` for a split read that no replica can take now. */
  stay(detour: ReadReason): void
}

/** The node for one attempt. */
export interface Choice {
  readonly node: Node
  /** What the attempt has to prove on its own connection. */
  readonly check: FreshnessCheck | null
  /** Why a read is on the primary, although its verdict allows a replica. */
  readonly detour: ReadReason | null
}
