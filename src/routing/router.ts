import { summarize } from '../base/errors.js'
import type { Policy } from '../base/options/schema.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import { keepingAlive } from '../base/time.js'
import type { Name, Parser } from '../sql/facts.js'
import { loadParser } from '../sql/parsers.js'
import { simpleSelectOf } from '../sql/simple-select.js'
import { type Catalog, UNAVAILABLE } from './catalog/catalog.js'
import { isMissing, type MissingMetadata } from './missing-metadata.js'
import type { Statement, Statements } from './statement-cache.js'
import { judgeOutline, judgeSyntax, overruleOf, READ, toPrimary, type Verdict, weightiest } from './verdict.js'

/** DDL through this client voids a look-up that is on its way. */
const MAX_LOOKUPS = 3

export const REFUSED = toPrimary('refused', 'a standby refused it')

/** What this client has left on the primary's pooled connections, as far as routing needs it. */
export interface PrimaryState {
  /** Counts the DDL run through this client. */
  readonly catalogChanges: number
  /** Why a name cannot be read on a replica, or undefined where the catalog decides. */
  objectionTo(name: Name): Verdict | undefined
  objectionToText(text: string): Verdict | null
}

/** Reaches a statement's verdict, and caches it until the catalog changes. */
export class Router {
  /** Undefined until a parser has been loaded, and null where none can be. */
  parser: Parser | null | undefined
  private loading: Promise<void> | null = null

  constructor(
    private readonly policy: Policy,
    private readonly statements: Statements,
    private readonly catalog: Catalog,
    private readonly state: PrimaryState,
    private readonly telemetry: Telemetry,
    /** Resolves when enough nodes have answered for the catalog to be read. */
    readonly whenSettled: () => Promise<void>,
  ) {}

  /** The verdict if it has been reached before. */
  cached(statement: Statement): Verdict | null {
    return statement.epoch === this.catalog.epoch ? statement.verdict : null
  }

  /** The verdict, or null where the parser has to be loaded or a name looked up first. */
  decide(statement: Statement): Verdict | null {
    const verdict = this.cached(statement) ?? this.judge(statement)
    return isMissing(verdict) ? null : verdict
  }

  /** Never rejects. */
  resolve(statement: Statement): Promise<Verdict> {
    return keepingAlive(this.learn(statement))
  }

  noteRefusal(statement: Statement): void {
    statement.refusedAt = this.state.catalogChanges
    statement.epoch = -1
  }

  private async learn(statement: Statement): Promise<Verdict> {
    let verdict = this.judge(statement)
    if (verdict === 'parser') {
      await this.loadParser()
      verdict = this.judge(statement)
    }
    for (let lookups = 0; Array.isArray(verdict) && lookups < MAX_LOOKUPS; lookups++) {
      await this.whenSettled()
      const { catalogChanges } = this.state
      await this.catalog.learn(verdict)
      verdict = this.judge(statement)
      if (catalogChanges === this.state.catalogChanges) break
    }
    if (verdict === 'parser') return toPrimary('not-understood', 'no parser could be loaded')
    return isMissing(verdict) ? UNAVAILABLE : verdict
  }

  /** Never rejects. */
  loadParser(): Promise<void> {
    const choice = this.policy.parser
    this.loading ??= loadParser(choice).then(
      (parser) => {
        this.parser = parser
        if (choice !== 'auto' && parser.name !== choice)
          this.telemetry.warnOnce('parser', `${choice} could not be loaded, so ${parser.name} is used.`)
      },
      (error) => {
        this.parser = null
        this.telemetry.warnOnce(
          'parser',
          `no parser could be loaded (${summarize(error)}), so reads stay on the primary.`,
        )
      },
    )
    return this.loading
  }

  /** Resolves when a parser that is being imported has loaded. None is imported after this call. */
  close(): Promise<void> {
    if (this.loading === null) this.parser = null
    this.loading ??= Promise.resolve()
    return this.loading
  }

  private judge(statement: Statement): Verdict | MissingMetadata {
    const verdict = this.judgeAfresh(statement)
    if (isMissing(verdict)) return verdict
    statement.verdict = verdict
    statement.epoch = this.catalog.epoch
    return verdict
  }

  private judgeAfresh(statement: Statement): Verdict | MissingMetadata {
    const { outline } = statement
    if (statement.refusedAt === this.state.catalogChanges) return REFUSED
    const overrule = outline.kind === 'write' ? null : overruleOf(outline, this.classify(statement))
    const byOutline = judgeOutline(outline, overrule)
    // Where the user has chosen the primary, the catalog still has to say whether a function changes the session.
    const isChosen = byOutline !== null && byOutline.reason === overrule?.reason
    if ((byOutline && !isChosen) || outline.candidates.length === 0) return byOutline ?? READ
    const { parser } = this
    const facts = parser ? this.statements.factsOf(statement, parser) : simpleSelectOf(statement.text)
    if (facts === null) return 'parser'

    const bySyntax = byOutline ?? judgeSyntax(facts, overrule, parser?.name ?? 'the parser')
    if (typeof facts === 'string' || bySyntax?.target === 'replica') return bySyntax ?? UNAVAILABLE

    const names = bySyntax ? facts.names.filter(({ kind }) => kind === 'function') : facts.names
    const objections = names.map((name) => this.state.objectionTo(name) ?? this.catalog.whyNotReplica(name))
    const unknown = names.filter((_, index) => objections[index] === 'unknown')
    if (unknown.length > 0) return unknown
    const objection = weightiest([
      ...objections.filter((each) => typeof each !== 'string'),
      this.state.objectionToText(statement.text),
    ])
    return bySyntax ? { ...bySyntax, state: objection?.state } : (objection ?? READ)
  }

  private classify(statement: Statement): unknown {
    try {
      statement.classified ??= { answer: this.policy.classify?.(statement.text) }
    } catch {
      // The error is not shown, since it may quote the statement.
      this.telemetry.warnOnce('classify', 'the classify option threw, so that statement stays on the primary.')
      statement.classified = { answer: 'write' }
    }
    return statement.classified.answer
  }
}
