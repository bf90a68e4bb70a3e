import type { Node } from '../cluster/node.js'
import { NO_WRITE, type OperationTime, type Session } from './session.js'

/** What one read must see: the writes up to a tick, and whatever its session has seen or been given tokens for. */
export interface ReadRequirement {
  readonly operationTime: OperationTime
  readonly session: Session | null
}

export interface Requirement extends ReadRequirement {
  /** Which write the read waits for, such as `table posts`. The text is shown to operators, and holds no value. */
  readonly cause?: string | null
}

export const NO_REQUIREMENT: Requirement = { operationTime: NO_WRITE, session: null }

/** The tick that `node` must have replayed. A session asks more of a replica that it has not been reading from. */
export function requiredTick(node: Node, { operationTime, session }: ReadRequirement): number {
  return session === null ? operationTime.tick : Math.max(operationTime.tick, session.state.tickFor(node))
}

/** Adds the writes up to `time` to a requirement. */
export function including(requirement: Requirement, time: OperationTime, cause: string | null): Requirement {
  const { operationTime, session } = requirement
  if (time.tick < operationTime.tick) return requirement
  return { operationTime: { ...time, writer: time.writer ?? operationTime.writer }, session, cause }
}
