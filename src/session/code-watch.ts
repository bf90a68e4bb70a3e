import type { Query } from '../base/driver/port.js'
import { ignore } from '../base/errors.js'
import type { Plans } from '../consistency/footprint/plans.js'
import { isMissing, type MissingMetadata } from '../routing/missing-metadata.js'
import type { Statement } from '../routing/statement-cache.js'

/** Texts wait to be examined up to this many characters in all. */
const MAX_CHARACTERS = 50_000

/** Commands that the parser gives no plan for, and that can run a function, a procedure or a trigger. */
const RUNS_CODE = /^(CALL|DO|EXECUTE|EXPLAIN|COPY|MERGE|TRUNCATE|FETCH|MOVE|REFRESH|UNKNOWN)$/
const HAS_PLAN = /^(SELECT|VALUES|TABLE|WITH|INSERT|UPDATE|DELETE)$/

/**
 * Tells whether a session's statements may have run code that changes settings or makes temporary tables. Statements
 * are examined only when a read is about to leave the session, so a write pays for no parsing.
 */
export class CodeWatch {
  /** A read is kept as its statement, and a write as its full text. */
  private readonly unexamined = new Set<Statement | string>()
  private characters = 0
  private hasFoundCode = false

  constructor(private readonly plans: Plans) {}

  note(statement: Statement, query: Query, mayWrite: boolean): void {
    const { command, isSingle } = statement.outline
    if (isSingle && !HAS_PLAN.test(command) && !RUNS_CODE.test(command)) return
    const text = mayWrite ? query.parameters.bound()?.[0]?.text : statement
    if (isSingle && HAS_PLAN.test(command) && text !== undefined) this.add(text)
    else this.hasFoundCode = true
  }

  takeOver(other: CodeWatch): void {
    this.hasFoundCode ||= other.hasFoundCode
    for (const text of other.unexamined) this.add(text)
  }

  clear(): void {
    this.unexamined.clear()
    this.characters = 0
    this.hasFoundCode = false
  }

  /** Whether such code may have run since the last call, or what has to be looked up to tell. */
  check(): boolean | MissingMetadata {
    const missing = this.unexamined.size > 0 ? this.examine() : null
    if (missing) return missing
    const { hasFoundCode } = this
    this.hasFoundCode = false
    return hasFoundCode
  }

  private add(text: Statement | string): void {
    if (this.unexamined.has(text)) return
    this.unexamined.add(text)
    this.characters += lengthOf(text)
    if (this.characters <= MAX_CHARACTERS / 2) return
    const missing = this.examine()
    if (missing) this.plans.learn(missing).catch(ignore)
    if (this.characters <= MAX_CHARACTERS) return
    this.clear()
    this.hasFoundCode = true
  }

  private examine(): MissingMetadata | null {
    let missing: MissingMetadata | null = null
    for (const text of this.unexamined) {
      const plan = typeof text === 'string' ? this.plans.ofWrite(text) : this.plans.ofRead(text)
      if (!isMissing(plan)) {
        this.hasFoundCode ||= plan.session.mayChange
        this.unexamined.delete(text)
        this.characters -= lengthOf(text)
      } else missing = Array.isArray(missing) && Array.isArray(plan) ? [...missing, ...plan] : (missing ?? plan)
    }
    return missing
  }
}

const lengthOf = (text: Statement | string): number => (typeof text === 'string' ? text : text.text).length
