import { NEVER, wallTime } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import { differ } from '../cluster/topology/description.js'
import type { WalHistory } from '../cluster/wal/history.js'
import type { Replay } from '../cluster/wal/replay.js'
import type { EarlierCommits } from './earlier-commits.js'
import { type ReadRequirement, requiredTick } from './requirement.js'
import { CLIENT_START, type ReceivedToken } from './session.js'
import { unitOf } from './token.js'

/** For how many milliseconds an observation that a server is behind is believed. */
export const OBSERVATION_LIFE = 100

/** A read's requirement in one node's terms: a tick to have proven, and an LSN to have replayed. */
export interface Demand {
  tick: number
  /** Infinite where no standby will do, or none until the primary has been sampled. */
  lsn: number
  /** The latest sample does not reach `lsn`, and is too old to show that the primary does not either. */
  needsSample: boolean
  isAttainable: boolean
  /** A write has ended since the latest sample. Otherwise the next sample may well find the primary where it was. */
  hasNewWrite: boolean
  /** The wall-clock time of the newest write that a token tells of. */
  writtenAt: number
}

export function demandOn(node: Node, requirement: ReadRequirement, cluster: Cluster, earlier: EarlierCommits): Demand {
  const { at } = requirement.operationTime
  const hasNewWrite = Number.isFinite(at) && at > cluster.history.sampledAt
  const tick = requiredTick(node, requirement)
  const demand = { tick, lsn: 0, needsSample: false, isAttainable: true, hasNewWrite, writtenAt: 0 }
  if (tick === CLIENT_START.tick) {
    const lsn = node.freshnessProof === 'elapsed-time' ? 0 : earlier.lsn
    if (lsn === 0 || (lsn !== null && node.freshnessProof === 'position')) Object.assign(demand, { tick: 0, lsn })
  }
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
  const isForeign = token.timeline > timeline || (token.lineage !== '0' && differ(ours?.systemId, token.lineage))
  demand.writtenAt = Math.max(demand.writtenAt, token.writtenAt)

  if (unit !== null && isForeign) {
    demand.lsn = Number.POSITIVE_INFINITY
    demand.isAttainable = false
  } else if (node.freshnessProof === 'elapsed-time') return
  else if (unit !== replication.unit || node.freshnessProof !== 'position') {
    // This token's position cannot be compared with the replica's. Its writes committed before we received it, so
    // require a primary LSN read after that.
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

/** When a server that keeps its recent delay can be shown to meet the demand. */
export function dueAt(replay: Replay, demand: Demand, history: WalHistory, time: number): number {
  const { tick, lsn, hasNewWrite, writtenAt } = demand
  const isIdle = !hasNewWrite && history.latest?.tick === replay.provenTick
  const ownAt = tick > replay.provenTick ? (history.covering(tick)?.at ?? (isIdle ? NEVER : time)) : NEVER
  const othersAt = lsn > (replay.lsn ?? 0) ? time - Math.max(0, wallTime() - writtenAt) : NEVER
  return Math.max(ownAt, othersAt) + replay.recentDelay(time)
}

/** Whether a server is later, by more than `maxWait`, than its recent delay explains. */
export function isStalled(replay: Replay, time: number, maxWait: number): boolean {
  const lateness = Math.max(replay.overdue, replay.lag ?? 0) - replay.recentDelay(time)
  return lateness > maxWait && time - replay.observedAt < OBSERVATION_LIFE
}

/** Whether a server is likely to meet the demand within `maxWait`. */
export function isInReach(replay: Replay, demand: Demand, history: WalHistory, time: number, maxWait: number): boolean {
  return !isStalled(replay, time, maxWait) && dueAt(replay, demand, history, time) - time <= maxWait
}
