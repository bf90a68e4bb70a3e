import type { ReturnedKeys } from '../../base/driver/parameters.js'
import { NEVER } from '../../base/time.js'
import { NO_VALUES } from './sent-values.js'
import type { Change } from './write-index.js'

/** Past this many bytes, a transaction's statements lose their values and count for their whole tables. */
const MAX_BYTES = 1024 * 1024
/** If their distinct texts alone still take this many, the transaction counts as everything. */
const MAX_TEXT_BYTES = MAX_BYTES / 2
/** The size of the objects that hold a statement. */
const STATEMENT_BYTES = 300
const RETURNED_KEY_BYTES = 60

/** A statement that was sent, and whose text has yet to be looked at. None of the caller's objects is kept. */
export interface SentStatement {
  readonly text: string
  /** The parameters that could be keys, as `packValues` gives them. */
  readonly values: string
  /** No later than when it was sent. */
  readonly startedAt: number
  /** Null where the result does not say. A caller that got no answer has learned nothing of other processes' work. */
  readonly rowCount: number | null | 'unanswered'
  readonly returned: ReturnedKeys | null
}

interface Chain {
  readonly statement: SentStatement
  readonly earlier: Chain | null
}

/** Why a write counts for more than the rows that its statements name. Each reason is shown to operators, and holds no value. */
interface Breadth {
  /** Why the write may have changed any table. */
  readonly unknown: string | null
  /**
   * Why the write's caller may have learned of another process's work, as by taking a lock. The caller's later reads must then
   * see all that was committed before, but other processes' reads need only see the changed rows.
   */
  readonly coordination?: string | null
  readonly mayRunDdl: boolean
}

/** What a write may have changed, as far as that is known without a parser or the catalog. */
export interface Footprint extends Breadth {
  readonly statements: Chain | null
  /** The bytes that the statements take. */
  readonly size: number
  /** The statement's transaction is still open, so nothing counts yet but coordination. */
  readonly isUncommitted?: boolean
}

/** A footprint whose statements have been worked out, as plain data that another copy of this package may read. */
export interface Changes extends Breadth {
  /** Empty where `unknown` is set. */
  readonly changes: readonly Change[]
}

export const NOTHING: Footprint = { unknown: null, coordination: null, mayRunDdl: false, statements: null, size: 0 }

export function everything(reason: string, mayRunDdl = false): Footprint {
  return { ...NOTHING, unknown: reason, mayRunDdl }
}

export function coordination(reason: string): Footprint {
  return { ...NOTHING, coordination: reason }
}

const FAILURE = 'a write that failed'

/** An error, such as a duplicate key, may tell of another process's row. */
export const asFailed = (footprint: Footprint): Footprint => ({ ...footprint, coordination: FAILURE })

export const hasFailed = (footprint: Footprint): boolean => footprint.coordination === FAILURE

/** The footprint of a statement in a transaction that is still open. A lock counts from here, and changed rows from the commit. */
export function uncommitted(footprint: Footprint): Footprint {
  return footprint === NOTHING ? NOTHING : { ...footprint, mayRunDdl: false, isUncommitted: true }
}

export function footprintOf(statement: SentStatement): Footprint {
  return { ...NOTHING, statements: { statement, earlier: null }, size: bytesOf(statement) }
}

function bytesOf({ text, values, returned }: SentStatement): number {
  let bytes = STATEMENT_BYTES + 2 * (text.length + values.length)
  if (returned) for (const keys of returned.values()) bytes += keys.length * RETURNED_KEY_BYTES
  return bytes
}

export function* statementsOf({ statements }: Footprint): Generator<SentStatement> {
  for (let link = statements; link; link = link.earlier) yield link.statement
}

export function union(left: Footprint, right: Footprint): Footprint {
  if (left === NOTHING || right === NOTHING) return left === NOTHING ? right : left
  let { statements } = left
  for (const statement of statementsOf(right)) statements = { statement, earlier: statements }
  const both = {
    unknown: left.unknown ?? right.unknown,
    coordination: left.coordination ?? right.coordination ?? null,
    mayRunDdl: left.mayRunDdl || right.mayRunDdl,
    statements,
    size: left.size + right.size,
  }
  return both.size > MAX_BYTES ? withoutValues(both) : both
}

function withoutValues(footprint: Footprint): Footprint {
  const countsByText = new Map<string, Set<SentStatement['rowCount']>>()
  let [statements, size]: [Chain | null, number] = [null, 0]
  for (const { text, rowCount } of statementsOf(footprint)) {
    const counts = countsByText.get(text) ?? new Set()
    if (counts.has(rowCount)) continue
    countsByText.set(text, counts.add(rowCount))
    const statement = { text, values: NO_VALUES, startedAt: NEVER, rowCount, returned: null }
    statements = { statement, earlier: statements }
    size += bytesOf(statement)
  }
  return size > MAX_TEXT_BYTES ? everything('a very long transaction', true) : { ...footprint, statements, size }
}
