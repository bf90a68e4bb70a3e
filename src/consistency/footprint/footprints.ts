import type { BoundStatement } from '../../base/driver/parameters.js'
import type { Query } from '../../base/driver/port.js'
import { now } from '../../base/time.js'
import type { Statement } from '../../routing/statement-cache.js'
import type { Outline } from '../../sql/outline.js'
import { everything, FAILED, type Footprint, footprintOf, NOTHING, union } from './footprint.js'

export { everything, type Footprint, NOTHING }

export const EVERYTHING = everything('a statement on a fixed target, or one whose outcome is unknown')
const UNEXAMINED = everything('a write that was not examined', true)
const CHOSEN = everything('a statement that was sent to the primary on purpose')

/** RETURNING rows give keys up to this many. */
const MAX_RETURNED = 100

const commands = (list: string): ReadonlySet<string> => new Set(list.split(' '))

const WITH_SHAPES = commands('SELECT VALUES TABLE WITH INSERT UPDATE DELETE')
/** They change no row, and tell nothing of what another process has done. */
const INERT = commands('BEGIN START SET RESET SHOW SAVEPOINT RELEASE ROLLBACK ABORT DEALLOCATE DISCARD')
const WITHOUT_DDL = commands(
  'COMMIT END NOTIFY LISTEN UNLISTEN LOCK COPY MERGE FETCH MOVE CLOSE VACUUM ANALYZE REFRESH',
)

export interface WriteOutcome {
  readonly failed: boolean
  /** The connection was lost, or the write was aborted in flight. Such a write may have been committed. */
  readonly isLost?: boolean
  readonly rowCount: number | null
  /** What `beforeWrite` returned. */
  readonly startedAt?: number
  readonly result?: unknown
}

/** Of several statements, the outline names only one. */
function mayRunDdl({ command, isSingle }: Outline): boolean {
  return !isSingle || !(WITH_SHAPES.has(command) || WITHOUT_DDL.has(command))
}

/** The footprint of a write that succeeded, where its first words settle it. */
export function footprintByOutline({ outline, classified }: Statement): Footprint | null {
  const { command, isSingle, kind, hint } = outline
  if (isSingle && INERT.has(command)) return NOTHING
  if (isSingle && !WITH_SHAPES.has(command)) return everything(`the command ${command}`, mayRunDdl(outline))
  if (kind === 'opaque') return everything('a statement that was not understood', true)
  return hint === 'primary' || classified?.answer === 'write' ? { ...CHOSEN, mayRunDdl: !isSingle } : null
}

/** postgres.js 3 cannot tell the values of an attempt that the server never described. */
function textOnly(query: Query): BoundStatement[] | null {
  try {
    return [{ text: query.text(() => false), valueAt: () => undefined }]
  } catch {
    return null
  }
}

/** Notes what writes were sent. It neither parses nor waits, so a write pays next to nothing for it. */
export class Footprints {
  constructor(
    /** Where it is false, every write counts as everything. */
    private readonly isEnabled = false,
  ) {}

  /** Call before a statement that may write is first sent. */
  beforeWrite(query: Query): number {
    if (!this.isEnabled) return 0
    query.parameters.pin()
    return now()
  }

  /** Call when a statement that may write has ended. The statement is null on a plain client that nobody observes. */
  ofWrite(statement: Statement | null, query: Query, outcome: WriteOutcome): Footprint {
    if (!this.isEnabled || statement === null) return UNEXAMINED
    if (outcome.isLost) return this.ofPending(statement, query)
    if (outcome.failed) return mayRunDdl(statement.outline) ? { ...FAILED, mayRunDdl: true } : FAILED
    const byOutline = footprintByOutline(statement)
    if (byOutline) return byOutline

    const { parameters } = query
    const statements = parameters.bound()
    if (statements === null) return UNEXAMINED
    const { startedAt = Number.NEGATIVE_INFINITY, result } = outcome
    if (statements.length === 1 && statements[0] && statement.outline.isSingle) {
      const returned = parameters.returned(result, MAX_RETURNED)
      return footprintOf({ statement: statements[0], startedAt, rowCount: outcome.rowCount, returned })
    }
    if (statements.length === 1) return everything('several statements in one text', true)
    return statements
      .map((each) => footprintOf({ statement: each, startedAt, rowCount: null, returned: null }))
      .reduce(union, NOTHING)
  }

  /** The footprint of a write whose outcome is not known: one about to be sent, or one that lost its connection. */
  ofPending(statement: Statement | null, query: Query): Footprint {
    if (!this.isEnabled || statement === null) return UNEXAMINED
    const byOutline = footprintByOutline(statement)
    if (byOutline) return byOutline
    const statements = query.parameters.bound() ?? textOnly(query)
    if (statements === null) return UNEXAMINED
    if (statements.length === 1 && !statement.outline.isSingle)
      return everything('several statements in one text', true)
    const startedAt = Number.NEGATIVE_INFINITY
    return statements
      .map((each) => footprintOf({ statement: each, startedAt, rowCount: 'unanswered', returned: null }))
      .reduce(union, NOTHING)
  }

  union(left: Footprint, right: Footprint): Footprint {
    return union(left, right)
  }
}
