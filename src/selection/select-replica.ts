/** Whether a replica has what a read must see, may have it within the wait, or will not. */
export type Readiness = 'fresh' | 'catching-up' | 'behind'

export type Selection<T> =
  { readonly kind: 'use' | 'wait'; readonly node: T } | { readonly kind: 'full' | 'not-fresh' | 'no-replica' }

export interface Criteria<T> {
  readiness(node: T): Readiness
  hasRoom(node: T): boolean
  balance(candidates: readonly T[]): T
  /** The balancer's first pick, or the replica that the session has been reading from. */
  readonly preferred: T | null
}

/** Chooses among the replicas that a read may use. One that is fresh now beats waiting for the preferred one. */
export function selectReplica<T>(replicas: readonly T[], criteria: Criteria<T>): Selection<T> {
  if (replicas.length === 0) return { kind: 'no-replica' }
  const groups: Record<Readiness, T[]> = { fresh: [], 'catching-up': [], behind: [] }
  let isFreshOneFull = false
  for (const node of replicas) {
    const readiness = criteria.readiness(node)
    if (criteria.hasRoom(node)) groups[readiness].push(node)
    else isFreshOneFull ||= readiness !== 'behind'
  }

  const { preferred } = criteria
  const choose = (nodes: readonly T[]): T =>
    preferred !== null && nodes.includes(preferred) ? preferred : criteria.balance(nodes)
  if (groups.fresh.length > 0) return { kind: 'use', node: choose(groups.fresh) }
  if (groups['catching-up'].length > 0) return { kind: 'wait', node: choose(groups['catching-up']) }
  return { kind: isFreshOneFull ? 'full' : 'not-fresh' }
}
