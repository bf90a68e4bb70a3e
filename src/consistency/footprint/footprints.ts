import type { BoundStatement, ReturnedKeys } from '../../base/driver/parameters.js'
import type { Query } from '../../base/driver/port.js'
import { NEVER, now } from '../../base/time.js'
import { MAX_SHAPED_LENGTH, type Statement } from '../../routing/statement-cache.js'
import { splitStatements } from '../../sql/clauses.js'
import { withoutRows } from '../../sql/coarse-write.js'
import { type Outline, outlineOf, plainWriteOf } from '../../sql/outline.js'
import {
  asFailed,
  coordination,
  everything,
  type Footprint,
  footprintOf,
  NOTHING,
  type SentStatement,
  union,
} from './footprint.js'
import { NO_VALUES, packValues } from './sent-values.js'

export { everything, type Footprint, NOTHING }

export const EVERYTHING = everything('a statement on a fixed target, or one whose outcome is unknown', true)
const UNEXAMINED = everything('a write that was not examined', true)
const CHOSEN = everything('a statement that was sent to the primary on purpose')

/** RETURNING rows give keys up to this many. */
const MAX_RETURNED = 100

const commands = (list: string): ReadonlySet<string> => new Set(list.split(' '))

const WITH_SHAPES = commands('SELECT VALUES TABLE WITH INSERT UPDATE DELETE')
/** Commands that change no row, and tell nothing of what another process has done. */
const INERT = commands('BEGIN START SET RESET SHOW SAVEPOINT RELEASE ROLLBACK ABORT DEALLOCATE DISCARD')
const COORDINATING = commands('NOTIFY LISTEN UNLISTEN LOCK')
const WITHOUT_DDL = commands('COMMIT END COPY MERGE FETCH MOVE CLOSE VACUUM ANALYZE REFRESH')

export interface WriteOutcome {
  readonly failed: boolean
  /** The connection was lost, or the write was aborted in flight. Such a write may have been committed. */
  readonly isLost?: boolean
  readonly rowCount: number | null
  /** What `beforeWrite` returned. */
  readonly startedAt?: number
  readonly result?: unknown
}

type Answer = Omit<SentStatement, 'text' | 'values'>

const UNANSWERED: Answer = { startedAt: NEVER, rowCount: 'unanswered', returned: null }

/** The footprint of a write, where its first words settle it. */
export function footprintByOutline({ outline }: Pick<Statement, 'outline'>): Footprint | null {
  const { command, isSingle, kind } = outline
  if (isSingle && INERT.has(command)) return NOTHING
  if (isSingle && COORDINATING.has(command)) return coordination(`the command ${command}`)
  if (isSingle && !WITH_SHAPES.has(command)) return everything(`the command ${command}`, !WITHOUT_DDL.has(command))
  return kind === 'opaque' || outline.isAmbiguous ? everything('a statement that was not understood', true) : null
}

/** The reason why a statement counts as everything by the user's own word, if it does. */
export function chosenReasonOf({ outline, classified }: Statement): string | null {
  return outline.hint === 'primary' || classified?.answer === 'write' ? CHOSEN.unknown : null
}

/** Notes what writes were sent. Nothing here parses or waits, so a write pays next to nothing. */
export class Footprints {
  constructor(
    /** When false, every write counts as everything. */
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
    if (outcome.failed) return asFailed(this.ofPending(statement, query))
    // Where rows arrive in batches, the result and its count may be those of the last batch alone. A row callback may
    // have changed the rows.
    const isWhole = !query.hasCallbacks && !query.delivered
    const returned: ReturnedKeys | null = isWhole ? query.parameters.returned(outcome.result, MAX_RETURNED) : null
    const rowCount = isWhole ? outcome.rowCount : null
    return footprintOfQuery(statement, query, { startedAt: outcome.startedAt ?? NEVER, rowCount, returned })
  }

  /** The footprint of a write whose outcome is not known: one about to be sent, or one that lost its connection. */
  ofPending(statement: Statement | null, query: Query): Footprint {
    return this.isEnabled && statement !== null ? footprintOfQuery(statement, query, UNANSWERED) : UNEXAMINED
  }

  /** Like `ofWrite`, for a statement that the user sent to the primary, which counts as everything. Its DDL is noticed. */
  ofChosen(statement: Statement | null, query: Query, outcome: WriteOutcome): Footprint {
    return union(CHOSEN, this.ofWrite(statement, query, outcome))
  }

  union(left: Footprint, right: Footprint): Footprint {
    return union(left, right)
  }
}

function footprintOfQuery(statement: Statement, query: Query, answer: Answer): Footprint {
  const byOutline = footprintByOutline(statement)
  if (byOutline) return byOutline
  const parts = query.parameters.bound() ?? textOnly(query)
  if (parts === null) return UNEXAMINED
  const [first] = parts
  const isOne = first !== undefined && parts.length === 1
  // The result of several statements does not say which of them its count and its rows belong to.
  const shared = answer === UNANSWERED ? answer : { ...answer, rowCount: null, returned: null }
  let footprint: Footprint
  if (!isOne) footprint = parts.map((part) => footprintOfOne(part, shared)).reduce(union, NOTHING)
  else if (statement.outline.isSingle) footprint = footprintOfOne(first, answer)
  else footprint = footprintOfScript(first.text, statement.outline, shared)
  return chosenReasonOf(statement) === null ? footprint : union(CHOSEN, footprint)
}

function footprintOfOne(sent: BoundStatement, answer: Answer): Footprint {
  if (sent.text.length <= MAX_SHAPED_LENGTH)
    return footprintOf({ text: sent.text, values: packValues(sent), ...answer })
  const text = withoutRows(sent.text)
  if (text.length > MAX_SHAPED_LENGTH) return everything('a statement that is too large', !plainWriteOf(sent.text))
  // A part of a string would keep the whole alive.
  return footprintOf({ text: structuredClone(text), values: NO_VALUES, ...answer })
}

/** Several statements in one text, which then has no parameters. */
function footprintOfScript(text: string, { effects }: Outline, answer: Answer): Footprint {
  if (text.length > MAX_SHAPED_LENGTH || effects?.changesCatalog)
    return everything('several statements in one text', true)
  return splitStatements(text)
    .map(
      (each) =>
        footprintByOutline({ outline: outlineOf(each) }) ?? footprintOf({ text: each, values: NO_VALUES, ...answer }),
    )
    .reduce(union, NOTHING)
}

/** postgres.js 3 cannot tell the values of an attempt that the server never described. */
function textOnly(query: Query): BoundStatement[] | null {
  try {
    return [{ text: query.text(() => false), valueAt: () => undefined }]
  } catch {
    return null
  }
}
