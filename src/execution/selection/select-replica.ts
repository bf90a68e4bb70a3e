import { admits, type Claim, type Load } from './admission.js'

/**
 * Whether a replica has what a read must see, can show that on the read's own connection, may have it within the wait,
 * or will not.
 */
export type Readiness = 'fresh' | 'checkable' | 'catching-up' | 'behind'

export interface ReplicaSnapshot<Node> {
  readonly node: Node
  readonly readiness: Readiness
  /** How far it has replayed. */
  readonly lsn: number
}

export type ReplicaChoice<Node> =
  { readonly kind: 'use' | 'wait'; readonly nodes: readonly Node[] } | { readonly kind: 'full' | 'none' }

/** The best of the replicas that have room. One that can answer now beats waiting for another. */
export function selectReplica<Node extends Load>(
  replicas: readonly ReplicaSnapshot<Node>[],
  claim: Claim,
  maxInFlight: number,
  mayCheck: boolean,
): ReplicaChoice<Node> {
  const hopeful = replicas.filter(({ readiness }) => readiness !== 'behind' && (mayCheck || readiness !== 'checkable'))
  const open = hopeful.filter(({ node }) => admits(node, claim, maxInFlight))
  const ready = open.filter(({ readiness }) => readiness !== 'catching-up')
  if (ready.length > 0) return { kind: 'use', nodes: ready.map(({ node }) => node) }
  if (open.length > 0) return { kind: 'wait', nodes: open.map(({ node }) => node) }
  return { kind: hopeful.length > 0 ? 'full' : 'none' }
}
