import { NEVER, wallTime } from '../base/time.js'
import type { WalHistory } from '../cluster/wal/history.js'
import type { Replay } from '../cluster/wal/replay.js'
import type { Demand } from './demand.js'

/** That a server was behind is believed for this long. */
export const MEMORY = 100

/** When a server that keeps its recent delay has what is demanded. */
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
  return lateness > maxWait && time - replay.observedAt < MEMORY
}

export function isInReach(replay: Replay, demand: Demand, history: WalHistory, time: number, maxWait: number): boolean {
  return !isStalled(replay, time, maxWait) && dueAt(replay, demand, history, time) - time <= maxWait
}
