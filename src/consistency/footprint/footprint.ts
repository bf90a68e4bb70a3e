import type { BoundStatement, ReturnedKeys } from '../../base/driver/parameters.js'
import type { Change } from './write-index.js'

/** Past this many statements, a transaction's count for their whole tables. */
const MAX_STATEMENTS = 1000
/** Past this many different ones, it then counts as everything. */
const MAX_TEXTS = 500

/** A statement that has ended, and whose text has yet to be looked at. */
export interface Executed {
  readonly statement: BoundStatement
  /** No later than when it was sent. */
  readonly startedAt: number
  /** A caller that got no answer has learned nothing of other processes' rows. */
  readonly rowCount: number | null | 'unanswered'
  readonly returned: ReturnedKeys | null
}

interface Chain {
  readonly executed: Executed
  readonly earlier: Chain | null
}

/** What a write may have changed, as far as that is known without a parser or the catalog. */
export interface Footprint {
  /** Why it counts as everything. */
  readonly unknown: string | null
  readonly mayRunDdl: boolean
  readonly statements: Chain | null
  readonly size: number
}

/** The same once its statements have been worked out. It is plain data, which another copy of this package may read. */
export interface Changes {
  readonly unknown: string | null
  readonly mayRunDdl: boolean
  readonly changes: readonly Change[]
}

export const NOTHING: Footprint = { unknown: null, mayRunDdl: false, statements: null, size: 0 }

/** `reason` is shown to operators, so it holds no value. */
export function everything(reason: string, mayRunDdl = false): Footprint {
  return { ...NOTHING, unknown: reason, mayRunDdl }
}

export const FAILED = everything('a write that failed')

export function footprintOf(executed: Executed): Footprint {
  return { unknown: null, mayRunDdl: false, statements: { executed, earlier: null }, size: 1 }
}

function* statementsOf({ statements }: Footprint): Generator<Executed> {
  for (let link = statements; link; link = link.earlier) yield link.executed
}

export function union(left: Footprint, right: Footprint): Footprint {
  if (left === NOTHING || right === NOTHING) return left === NOTHING ? right : left
  let { statements } = left
  for (const executed of statementsOf(right)) statements = { executed, earlier: statements }
  const both = {
    unknown: left.unknown ?? right.unknown,
    mayRunDdl: left.mayRunDdl || right.mayRunDdl,
    statements,
    size: left.size + right.size,
  }
  return both.size > MAX_STATEMENTS ? withoutValues(both) : both
}

function withoutValues(footprint: Footprint): Footprint {
  const countsByText = new Map<string, Set<Executed['rowCount']>>()
  let [statements, size]: [Chain | null, number] = [null, 0]
  for (const { statement, rowCount } of statementsOf(footprint)) {
    const counts = countsByText.get(statement.text) ?? new Set()
    if (counts.has(rowCount)) continue
    countsByText.set(statement.text, counts.add(rowCount))
    const bare = { text: statement.text, valueAt: unknownValue }
    const executed = { statement: bare, startedAt: Number.NEGATIVE_INFINITY, rowCount, returned: null }
    statements = { executed, earlier: statements }
    size++
  }
  return size > MAX_TEXTS ? everything('a very long transaction', true) : { ...footprint, statements, size }
}

const unknownValue = (): undefined => undefined
