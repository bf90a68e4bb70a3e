import { LRUCache } from 'lru-cache'
import { now } from '../../base/time.js'
import type { Schema } from '../../routing/catalog/schema.js'
import type { Overrides } from '../../routing/overrides.js'
import type { Statement } from '../../routing/statement-cache.js'
import { coarseWriteOf, withoutRows } from '../../sql/coarse-write.js'
import type { Name, Parser } from '../../sql/facts.js'
import { outlineOf, plainWriteOf } from '../../sql/outline.js'
import { examine } from '../../sql/parsers.js'
import { coarseShape, type Shape } from '../../sql/shape.js'
import { callsIn, fieldsIn, tokenize } from '../../sql/tokens.js'
import { mentionsTransaction } from '../../sql/transaction-dependence.js'
import { type Plan, planOf, unknownPlan } from './plan.js'

/** A longer text is not parsed for its keys. */
const MAX_LENGTH = 16_000
const MAX_CACHE_BYTES = 10 * 1024 * 1024
/** A shape and a plan, as measured on V8. */
const ENTRY_BYTES = 2000
const BYTES_PER_CHARACTER = 20
/**
 * Texts with their values written in never repeat. Past this many characters a second, new ones get only their tables,
 * so that parsing takes a small share of the time. Two seconds' worth may be used at once.
 */
const PARSE_RATE = 200_000
/** A parse costs at least as much as this many characters. */
const PARSE_OVERHEAD = 150

/** Each round of look-ups follows the names one step further. */
export const MAX_ROUNDS = 20

/** What has to be loaded or looked up first. */
export type Lack = 'parser' | Name[]

export const isLack = (value: object | Lack): value is Lack => value === 'parser' || Array.isArray(value)

export interface ParserSource {
  /** Undefined until it has been loaded, and null where none can be. */
  readonly parser: Parser | null | undefined
  loadParser(): Promise<void>
}

interface Entry {
  readonly shape: Shape | null
  /** Where there is no shape. */
  readonly mayRunDdl: boolean
  /** What is lacking is remembered too, since every waiting write and read asks again. */
  plan: Plan | Name[] | null
  /** How many look-ups the schema had made by then. */
  lookups: number
  epoch: number
}

const entryOf = (shape: Shape | null, mayRunDdl = false): Entry => ({
  shape,
  mayRunDdl,
  plan: null,
  lookups: 0,
  epoch: -1,
})

/** The plans of statements, by text. A text is parsed once, and planned again when the schema has changed. */
export class Plans {
  private readonly cache = { read: createCache(), write: createCache() }
  private allowance = 2 * PARSE_RATE
  private allowanceAt = now()

  constructor(
    private readonly source: ParserSource,
    private readonly schema: Schema,
    private readonly overrides: Overrides,
  ) {}

  ofRead(statement: Statement): Plan | Lack {
    const { text } = statement
    let entry = this.cache.read.get(text)
    if (!entry) {
      if (this.source.parser === undefined && statement.outline.candidates.length > 0) return 'parser'
      const isAllowed = this.spend(text)
      entry = entryOf((isAllowed ? this.parse(text) : null) ?? this.coarseRead(statement))
      if (isAllowed || text.length > MAX_LENGTH) this.cache.read.set(text, entry)
    }
    return this.plan(entry, text, 'read')
  }

  ofWrite(whole: string): Plan | Lack {
    const text = whole.length > MAX_LENGTH ? withoutRows(whole) : whole
    if (text.length > MAX_LENGTH) return unknownPlan('a statement that is too large', true)
    let entry = this.cache.write.get(text)
    if (!entry) {
      if (this.source.parser === undefined) return 'parser'
      const isAllowed = this.spend(text)
      const shape = (isAllowed ? this.parse(text) : null) ?? coarseWriteOf(text) ?? this.coarseQuery(text)
      entry = entryOf(shape, shape === null && plainWriteOf(text) === null)
      if (isAllowed) this.cache.write.set(text, entry)
    }
    return this.plan(entry, text, 'write')
  }

  /** Never rejects. */
  learn(lack: Lack): Promise<void> {
    return lack === 'parser' ? this.source.loadParser() : this.schema.learn(lack)
  }

  private plan(entry: Entry, text: string, access: 'read' | 'write'): Plan | Lack {
    const { schema } = this
    if (entry.shape === null)
      return unknownPlan('a statement that was not understood', access === 'write', entry.mayRunDdl)
    const isOutdated = entry.epoch !== schema.epoch || (Array.isArray(entry.plan) && entry.lookups !== schema.lookups)
    if (entry.plan === null || isOutdated) {
      entry.plan = planOf(entry.shape, mentionsTransaction(text), access, schema, this.overrides)
      entry.epoch = schema.epoch
      entry.lookups = schema.lookups
    }
    const isHopeless = Array.isArray(entry.plan) && schema.isUnavailable
    return isHopeless ? unknownPlan('the catalog could not be read', access === 'write') : entry.plan
  }

  private parse(text: string): Shape | null {
    const { parser } = this.source
    if (!parser?.shapeOf) return null
    // A name in U&"..." is the parser's to decode, but strings must end where the server ends them.
    const { isAmbiguous, depth } = outlineOf(text)
    return isAmbiguous || depth > parser.maxDepth ? null : parser.shapeOf(text)
  }

  /** The names that routing has found. */
  private coarseRead({ text, outline, facts }: Pick<Statement, 'text' | 'outline' | 'facts'>): Shape | null {
    const tokens = outline.kind === 'read' ? tokenize(text) : null
    if (tokens === null) return null
    if (outline.candidates.length === 0) return coarseShape([], [], [])
    if (facts === null || typeof facts === 'string' || facts.write !== null) return null
    const relations = facts.names.filter(({ kind }) => kind === 'relation')
    return coarseShape(relations, callsIn(tokens), fieldsIn(tokens))
  }

  /** A SELECT in a transaction. */
  private coarseQuery(text: string): Shape | null {
    const [outline, { parser }] = [outlineOf(text), this.source]
    return parser && outline.kind === 'read'
      ? this.coarseRead({ text, outline, facts: examine(outline, parser) })
      : null
  }

  private spend({ length }: string): boolean {
    const time = now()
    this.allowance = Math.min(2 * PARSE_RATE, this.allowance + ((time - this.allowanceAt) / 1000) * PARSE_RATE)
    this.allowanceAt = time
    const cost = length + PARSE_OVERHEAD
    if (length > MAX_LENGTH || cost > this.allowance) return false
    this.allowance -= cost
    return true
  }
}

function createCache(): LRUCache<string, Entry> {
  return new LRUCache({
    maxSize: MAX_CACHE_BYTES,
    sizeCalculation: (_, text) => ENTRY_BYTES + Math.min(text.length, MAX_LENGTH) * BYTES_PER_CHARACTER + text.length,
  })
}
