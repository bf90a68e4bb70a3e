import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import { differ } from '../cluster/topology/description.js'
import type { Replay } from '../cluster/wal/replay.js'
import type { OperationTime, ReceivedToken, Session } from './session.js'
import { unitOf } from './token.js'

/** What one read must see. */
export interface ReadRequirement {
  readonly operationTime: OperationTime
  readonly session: Session | null
}

/** A requirement in one node's terms: a tick to have proven, and an LSN to have reached. */
export interface Demand {
  tick: number
  /** Infinite where no standby will do, or none until the primary has been sampled. */
  lsn: number
  /** The latest sample does not reach `lsn`, and is too old to show that the primary does not either. */
  needsSample: boolean
  isAttainable: boolean
  /** A write has ended since the latest sample. Otherwise the next one may well find the primary where it was. */
  hasNewWrite: boolean
  /** The wall-clock time of the newest write that a token tells of. */
  writtenAt: number
}

export function tickFor(node: Node, { operationTime, session }: ReadRequirement): number {
  return session === null ? operationTime.tick : Math.max(operationTime.tick, session.state.tickFor(node))
}

export function demandOn(node: Node, requirement: ReadRequirement, cluster: Cluster): Demand {
  const { at } = requirement.operationTime
  const hasNewWrite = Number.isFinite(at) && at > cluster.history.sampledAt
  const tick = tickFor(node, requirement)
  const demand = { tick, lsn: 0, needsSample: false, isAttainable: true, hasNewWrite, writtenAt: 0 }
  for (const received of requirement.session?.tokens ?? []) addToken(demand, received, node, cluster)
  return demand
}

export function meets(replay: Pick<Replay, 'lsn' | 'provenTick' | 'isLagUnknown'>, demand: Demand): boolean {
  return !replay.isLagUnknown && replay.provenTick >= demand.tick && (replay.lsn ?? 0) >= demand.lsn
}

function addToken(demand: Demand, { token, tick }: ReceivedToken, node: Node, cluster: Cluster): void {
  const { history, source, topology, replication } = cluster
  const ours = topology.knownPrimary?.description ?? (node.serverType === 'standby' ? node.description : null)
  const unit = unitOf(token)
  const timeline = unit === 'lsn' ? (ours?.timeline ?? token.timeline) : token.timeline
  demand.writtenAt = Math.max(demand.writtenAt, token.writtenAt)

  if (
    unit !== null &&
    (token.timeline > timeline || (token.lineage !== '0' && differ(ours?.systemId, token.lineage)))
  ) {
    demand.lsn = Number.POSITIVE_INFINITY
    demand.isAttainable = false
  } else if (node.isTimed) return
  else if (unit !== replication.unit || !node.isComparable) {
    // Its writes had ended when it arrived, so a sample from after that covers them, whatever it says.
    demand.tick = Math.max(demand.tick, tick)
  } else if (token.timeline < timeline) {
    // Whatever survived a promotion lies before every LSN of the new primary.
    demand.lsn = Math.max(demand.lsn, history.oldest?.inserted ?? Number.POSITIVE_INFINITY)
    demand.isAttainable &&= history.oldest !== undefined || source !== null
  } else {
    const { latest } = history
    demand.lsn = Math.max(demand.lsn, token.position)
    if (latest === undefined || token.position <= latest.inserted) return
    if (latest.tick < tick) demand.needsSample = true
    else demand.isAttainable = false
  }
}
