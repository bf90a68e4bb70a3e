import { LRUCache } from 'lru-cache'
import type { Query } from '../base/driver/port.js'
import { now } from '../base/time.js'
import { MAX_PARSED_LENGTH } from '../sql/clauses.js'
import type { Facts, Parser } from '../sql/facts.js'
import { type Outline, outlineOf, plainWriteOf } from '../sql/outline.js'
import { examine } from '../sql/parsers.js'
import type { Shape } from '../sql/shape.js'
import type { Verdict } from './verdict.js'

const MAX_CACHE_BYTES = 30 * 1024 * 1024
/** Finding a plain write in the cache would cost about as much as recognising it. */
const MAX_CACHED_WRITE_LENGTH = 1000
/** An entry's own objects, and those for each statement or name in it, as measured on V8. */
const ENTRY_BYTES = 700
const PART_BYTES = 150
/** A shape and the plans that are made from it, as measured on V8. */
const SHAPE_BYTES = 2000
const SHAPE_BYTES_PER_CHARACTER = 20

/** A longer text gets no shape, and so no keys. */
export const MAX_SHAPED_LENGTH = 16_000
/**
 * Texts with their values written in never repeat. Past this many characters a second, new ones get no shape, so that
 * shapes take a small share of the time. Two seconds' worth may be used at once.
 */
const SHAPE_RATE = 200_000
/** A shape costs at least as much as this many characters. */
const SHAPE_OVERHEAD = 150

/** All that has been worked out about one text. */
export class Statement {
  readonly outline: Outline
  facts: Facts | 'too-large' | 'not-understood' | null = null
  /** Undefined until the shape has been worked out, and null where the parser cannot give one. */
  shape: Shape | null | undefined
  /** The answer of the `classify` option, once it has been asked. */
  classified: { answer: unknown } | null = null
  verdict: Verdict | null = null
  /** The catalog's epoch when the verdict was reached. */
  epoch = -1
  /** How many times DDL had been run when a standby refused the statement. */
  refusedAt = -1

  constructor(readonly text: string) {
    this.outline = outlineOf(text)
  }
}

const isPlainWrite = (skeleton: string): boolean => plainWriteOf(skeleton) !== null

function sizeOf({ text, outline, facts, shape }: Statement): number {
  const parts = outline.candidates.length + (typeof facts === 'object' ? (facts?.names.length ?? 0) : 0)
  const shapeBytes =
    shape === undefined ? 0 : SHAPE_BYTES + Math.min(text.length, MAX_SHAPED_LENGTH) * SHAPE_BYTES_PER_CHARACTER
  return shapeBytes + text.length * (/[\u0100-\uffff]/.test(text) ? 2 : 1) + ENTRY_BYTES + parts * PART_BYTES
}

/** Statements by text, bounded in bytes, and by call site, bounded by the program's own size. */
export class Statements {
  private readonly byText = new LRUCache<string, Statement>({ maxSize: MAX_CACHE_BYTES, sizeCalculation: sizeOf })
  private readonly byCallSite = new WeakMap<object, Statement>()
  private allowance = 2 * SHAPE_RATE
  private allowanceAt = now()

  constructor(
    /** Whether footprints are in use, so that a read's one parse should give its shape too. */
    private readonly wantsShapes = false,
  ) {}

  of(query: Query): Statement {
    const { callSite } = query
    const known = callSite && this.byCallSite.get(callSite)
    if (known) return known
    let text = ''
    try {
      text = query.text(isPlainWrite)
    } catch {
      // An empty text goes to the primary, where the driver raises the same error.
    }
    const statement = this.ofText(text)
    if (callSite && text && Object.isFrozen(callSite)) this.byCallSite.set(callSite, statement)
    return statement
  }

  ofText(text: string): Statement {
    if (text.length > MAX_PARSED_LENGTH) return new Statement(text)
    const known = this.byText.get(text)
    if (known) return known
    const statement = new Statement(text)
    if (statement.outline.kind !== 'write' || text.length <= MAX_CACHED_WRITE_LENGTH) this.byText.set(text, statement)
    return statement
  }

  /** The names in a read. */
  factsOf(statement: Statement, parser: Parser): NonNullable<Statement['facts']> {
    if (statement.facts === null) this.parse(statement, parser, this.wantsShapes && this.mayShape(statement, parser))
    return statement.facts ?? 'not-understood'
  }

  /** Undefined where shapes have used up their share of the time for now. */
  shapeOf(statement: Statement, parser: Parser): Shape | null | undefined {
    if (statement.shape === undefined && this.mayShape(statement, parser)) this.parse(statement, parser, true)
    return statement.shape
  }

  private parse(statement: Statement, parser: Parser, wantsShape: boolean): void {
    const { text, outline } = statement
    const facts = outline.kind === 'read' ? examine(outline, parser, wantsShape) : parser.parse(text, wantsShape)
    if (outline.kind === 'read') statement.facts = facts
    if (wantsShape) statement.shape = typeof facts === 'object' ? (facts?.shape ?? null) : null
    // Setting the same value again would keep its old weight.
    this.byText.delete(text)
    if (text.length <= MAX_PARSED_LENGTH) this.byText.set(text, statement)
  }

  private mayShape(statement: Statement, parser: Parser): boolean {
    const { length } = statement.text
    const { isSingle, isAmbiguous, command, depth } = statement.outline
    const hasShape = isSingle && !isAmbiguous && command !== 'EXPLAIN' && depth <= parser.maxDepth
    if (!parser.tellsShapes || !hasShape || length > MAX_SHAPED_LENGTH) {
      statement.shape = null
      return false
    }
    const time = now()
    this.allowance = Math.min(2 * SHAPE_RATE, this.allowance + ((time - this.allowanceAt) / 1000) * SHAPE_RATE)
    this.allowanceAt = time
    if (length + SHAPE_OVERHEAD > this.allowance) return false
    this.allowance -= length + SHAPE_OVERHEAD
    return true
  }
}
