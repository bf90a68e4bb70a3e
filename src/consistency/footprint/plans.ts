import { clearTimeout, now, setTimeout } from '../../base/time.js'
import type { Catalog } from '../../routing/catalog/catalog.js'
import { isMissing, type MissingMetadata } from '../../routing/missing-metadata.js'
import type { Overrides } from '../../routing/overrides.js'
import { MAX_SHAPED_LENGTH, type Statement, type Statements } from '../../routing/statement-cache.js'
import { MAX_PARSED_LENGTH } from '../../sql/clauses.js'
import { coarseWriteOf, withoutRows } from '../../sql/coarse-write.js'
import type { Parser } from '../../sql/facts.js'
import type { Name } from '../../sql/name.js'
import { plainWriteOf } from '../../sql/outline.js'
import { coarseShape, type Shape } from '../../sql/shape.js'
import { callsIn, fieldsIn, tokenize } from '../../sql/tokens.js'
import { mentionsTransaction } from '../../sql/transaction-dependence.js'
import { type Plan, type PlanInputs, planOf, unknownPlan } from './plan.js'

/** Each round of look-ups follows the names one step further. */
export const MAX_ROUNDS = 20
/** How long a statement waits for definitions that it meets for the first time, before it counts as everything instead. */
export const MAX_LEARNING = 250

export interface ParserSource {
  /** Undefined until a parser has been loaded, and null where none can be. */
  readonly parser: Parser | null | undefined
  loadParser(): Promise<void>
  whenSettled(): Promise<void>
}

interface Planned {
  /** Missing names are remembered too, since every waiting write and read asks again. */
  readonly plan: Plan | Name[]
  /** The catalog's counters when the plan was made. */
  readonly epoch: number
  readonly lookups: number
}

/** The plans of statements. Each lasts as long as its statement is cached, and is made again when the catalog has changed. */
export class Plans {
  private readonly planned = { read: new WeakMap<Statement, Planned>(), write: new WeakMap<Statement, Planned>() }

  constructor(
    private readonly source: ParserSource,
    private readonly statements: Statements,
    private readonly catalog: Catalog,
    private readonly overrides: Overrides,
  ) {}

  ofRead(statement: Statement): Plan | MissingMetadata {
    if (statement.text.length > MAX_PARSED_LENGTH) return unknownPlan('a statement that is too large', false)
    return this.plan(statement, 'read')
  }

  ofWrite(whole: string): Plan | MissingMetadata {
    const text = whole.length > MAX_SHAPED_LENGTH ? withoutRows(whole) : whole
    if (text.length > MAX_SHAPED_LENGTH) return unknownPlan('a statement that is too large', true)
    return this.plan(this.statements.ofText(text), 'write')
  }

  /** Never rejects. */
  learn(lack: MissingMetadata): Promise<void> {
    return lack === 'parser' ? this.source.loadParser() : this.catalog.learn(lack, 'definitions')
  }

  /** Resolves when a new client knows its nodes well enough to look definitions up. */
  whenReady(): Promise<void> {
    return this.source.whenSettled()
  }

  private plan(statement: Statement, access: PlanInputs['access']): Plan | MissingMetadata {
    const { epoch, lookups, definitionsFailure } = this.catalog
    let planned = this.planned[access].get(statement)
    if (planned?.epoch !== epoch || (Array.isArray(planned.plan) && planned.lookups !== lookups)) {
      const { parser } = this.source
      const needsParser = access === 'write' || statement.outline.candidates.length > 0
      if (parser === undefined && needsParser) return 'parser'
      const exact = parser && needsParser ? this.statements.shapeOf(statement, parser) : null
      planned = { plan: this.planShape(statement, exact ?? this.coarseShapeOf(statement), access), epoch, lookups }
      // A text that had to do without its shape may get one next time.
      if (exact !== undefined) this.planned[access].set(statement, planned)
    }
    const isRefused = Array.isArray(planned.plan) && definitionsFailure === 'refused'
    return isRefused ? unknownPlan('the catalog could not be read', access === 'write') : planned.plan
  }

  private planShape({ text }: Statement, shape: Shape | null, access: PlanInputs['access']): Plan | Name[] {
    const { catalog: definitions, overrides } = this
    if (shape) return planOf(shape, { access, mentionsTransaction: mentionsTransaction(text), definitions, overrides })
    const isWrite = access === 'write'
    return unknownPlan('a statement that was not understood', isWrite, isWrite && plainWriteOf(text) === null)
  }

  /** A statement's tables without its keys: a read's from the names that routing has found, and a write's from its tokens. */
  private coarseShapeOf(statement: Statement): Shape | null {
    const { text, outline } = statement
    const { parser } = this.source
    if (outline.kind !== 'read') return coarseWriteOf(text)
    const tokens = tokenize(text)
    if (tokens === null) return null
    if (outline.candidates.length === 0) return coarseShape([], [], [])
    const facts = parser ? this.statements.factsOf(statement, parser) : 'not-understood'
    if (typeof facts === 'string' || facts.write !== null) return null
    const relations = facts.names.filter(({ kind }) => kind === 'relation')
    return coarseShape(relations, callsIn(tokens), fieldsIn(tokens))
  }
}

/** Looks up what `ask` lacks until it has an answer. Null once `timeout` has passed, or where no node answers. Never rejects. */
export function learnFor<T extends object>(
  ask: () => T | MissingMetadata,
  plans: Plans,
  timeout: number,
): Promise<T | null> {
  const until = now() + timeout
  const learnInRounds = async (): Promise<T | null> => {
    for (let round = 0; round < MAX_ROUNDS && now() < until; round++) {
      const answer = ask()
      if (!isMissing(answer)) return answer
      await plans.learn(answer)
    }
    return null
  }
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, timeout, null)
    void learnInRounds().then((answer) => {
      clearTimeout(timer)
      resolve(answer)
    })
  })
}
