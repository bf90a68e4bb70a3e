import type { Node } from '../cluster/node.js'
import type { Requirement } from '../consistency/requirement.js'
import type { Verdict } from '../routing/verdict.js'

/** Where an operation may run, before any node has been chosen. */
export type Route =
  /** The primary: on the caller's own connection where it has one, and otherwise on the pool. */
  | { readonly to: 'primary'; readonly verdict: Verdict }
  /** A replica that meets the requirement, or else the primary. A split read does not wait for a replica. */
  | { readonly to: 'replica' | 'ready-replica'; readonly verdict: Verdict; readonly requirement: Requirement }
  /** A read that could use a replica, and that the `offload` option keeps on the primary. */
  | { readonly to: 'withheld'; readonly verdict: Verdict; readonly requirement: Requirement }
  | { readonly to: 'node'; readonly verdict: Verdict; readonly node: Node }

export const requirementOf = (route: Route): Requirement | null => ('requirement' in route ? route.requirement : null)

export const isForReplica = ({ to }: Route): boolean => to === 'replica' || to === 'ready-replica'
