import type { Readiness } from '../../consistency/freshness.js'
import { admits, type Claim, type Load } from './admission.js'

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
