import type { Query } from '../driver/port.js'
import type { Statement } from '../router/statement-cache.js'

/** What a write may have changed. */
export type Footprint = object

export const EVERYTHING: Footprint = {}
export const NOTHING: Footprint = {}

export interface WriteOutcome {
  readonly failed: boolean
  readonly rowCount: number | null
}

export class Footprints {
  /** Call when a statement that may write has ended. The statement is null on a plain client that nobody observes. */
  ofWrite(_statement: Statement | null, _query: Query, _outcome: WriteOutcome): Footprint {
    return EVERYTHING
  }

  union(_left: Footprint, _right: Footprint): Footprint {
    return EVERYTHING
  }
}
