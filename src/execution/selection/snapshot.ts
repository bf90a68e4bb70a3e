import type { Policy } from '../../base/options/schema.js'
import type { Readiness } from '../../consistency/freshness.js'

/** What `selectServer` takes and gives. Times are in milliseconds. */

export type SelectionPolicy = Pick<
  Policy,
  'fallback' | 'allow_stale' | 'retries' | 'max_wait' | 'max_lag' | 'max_in_flight' | 'failover_timeout'
> & { readonly health: { readonly timeout: number } }

/** The operation that needs a node, and what it has been through. */
export interface SelectionRequest<Node> {
  /** `replica` is for a read, which may fall back to the primary. `ready-replica` does so at once, without waiting. */
  readonly wants: 'primary' | 'replica' | 'ready-replica' | Node
  /** The caller's own connection to the primary is idle, so a read is better off there than in a replica's queue. */
  readonly hasIdleConnection: boolean
  readonly isLowPriority: boolean
  /** False where a replica was asked for by name, and the primary would not refuse what a replica refuses. */
  readonly isFallbackSafe: boolean
  readonly hasFailed: boolean
  readonly retries: number
  /** How often a replica's connection has turned out not to be fresh. */
  readonly declines: number
  /** Each is zero until that kind of wait has begun. */
  readonly waitingSince: number
  readonly replayWaitDeadline: number
  readonly sampleWaitDeadline: number
  readonly capacityWaitDeadline: number
}

export interface ReplicaSnapshot<Node> {
  readonly node: Node
  readonly readiness: Readiness
  /** How far the replica has replayed. */
  readonly lsn: number
}

/** The cluster at one moment, as one operation sees it. */
export interface ClusterSnapshot<Node> {
  readonly time: number
  /** False until enough nodes have answered to act on. */
  readonly isSettled: boolean
  /** The primaries that the operation may use now. */
  readonly primaries: readonly Node[]
  /** The replicas that it may use, fresh or not. */
  readonly replicas: readonly ReplicaSnapshot<Node>[]
  /**
   * Why there is no primary, where there is none.
   * - `undecided`: a probe that is under way may find one.
   * - `login-refused`: every node has turned the login away, which waiting does not mend.
   */
  readonly absence: 'undecided' | 'lost' | 'split-brain' | 'login-refused'
  /** How long a primary, or else a replica, that is only slow to answer is waited for. Zero where none is slow. */
  readonly slowPrimaryPatience: number
  readonly slowReplicaPatience: number
  /** The driver's limit on connecting, where no node has ever answered or refused. */
  readonly connectTimeout: number | null
  /** A node's next probe may make it a usable replica. */
  readonly hasUndecidedNode: boolean
  /** As in development, where a replica's URL leads to the primary. */
  readonly hasOnlyPrimaries: boolean
  readonly isReplayQueueFull: boolean
}

export type Fallback = 'retry' | 'not-fresh' | 'no-replica'

export type Refusal =
  | 'overloaded'
  | 'no-answer'
  | 'connect-timeout'
  | 'split-brain'
  | 'login-refused'
  | 'no-primary'
  | 'unprovable'
  | 'no-replica'
  | 'no-node'

export type WaitReason = Extract<Selection<unknown>, { kind: 'wait' }>['for']

/** Any of `nodes` will do, and the balancer picks one. */
export type Selection<Node> =
  | { readonly kind: 'use-replica'; readonly nodes: readonly Node[] }
  | { readonly kind: 'use'; readonly nodes: readonly Node[]; readonly fallback: Fallback | null }
  /** A split read stays in its transaction. */
  | { readonly kind: 'stay'; readonly fallback: Fallback }
  | {
      readonly kind: 'wait'
      readonly for: 'replay' | 'sample'
      readonly nodes: readonly Node[]
      readonly until: number
    }
  | { readonly kind: 'wait'; readonly for: 'topology' | 'capacity'; readonly until: number }
  | { readonly kind: 'fail'; readonly cause: Refusal; readonly nodes: readonly Node[] }
