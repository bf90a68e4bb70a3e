import type { ReadRequirement } from './freshness.js'
import { BEGINNING } from './session.js'

export interface Requirement extends ReadRequirement {
  /** Which write it waits for, such as `table posts`. It holds no value. */
  readonly cause?: string | null
  /** Asking again once this has resolved may give a weaker requirement. It never rejects. */
  readonly learning?: Promise<void> | null
  /** A weaker one, which will do for a result that it confirms. After any other result, the read is run again under this one. */
  readonly provisional?: Provisional | null
}

export interface Provisional extends Requirement {
  confirms(result: unknown): boolean
}

export const NO_REQUIREMENT: Requirement = { operationTime: BEGINNING, session: null }
