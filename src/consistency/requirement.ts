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
  /** Once this promise has resolved, asking again may give a weaker requirement. Never rejects. */
  readonly learning?: Promise<void> | null
  /** A weaker requirement to try first. If that does not confirm the result, the read runs again under the full one. */
  readonly provisional?: Provisional | null
}

export interface Provisional extends Requirement {
  confirms(result: unknown): boolean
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
