import { LRUCache } from 'lru-cache'
import type { Query } from '../base/driver/port.js'
import type { Facts } from '../sql/facts.js'
import { type Outline, outlineOf, plainWriteOf } from '../sql/outline.js'
import type { Verdict } from './verdict.js'

const MAX_CACHE_BYTES = 20 * 1024 * 1024
/** No parser takes a longer text, so there is little to remember of it. */
const MAX_CACHED_LENGTH = 100_000
/** Finding a plain write in the cache would cost about as much as recognising it. */
const MAX_CACHED_WRITE_LENGTH = 1000
/** An entry's own objects, and those for each statement or name in it, as measured on V8. */
const ENTRY_BYTES = 700
const PART_BYTES = 150

/** All that has been worked out about one text. */
export class Statement {
  readonly outline: Outline
  facts: Facts | 'too-large' | 'not-understood' | null = null
  /** The answer of the `classify` option, once it has been asked. */
  classified: { answer: unknown } | null = null
  verdict: Verdict | null = null
  /** The catalog's epoch when the verdict was reached. */
  epoch = -1
  /** How many times DDL had been run when a standby refused it. */
  refusedAt = -1

  constructor(readonly text: string) {
    this.outline = outlineOf(text)
  }
}

const isPlainWrite = (skeleton: string): boolean => plainWriteOf(skeleton) !== null

function sizeOf({ text, outline, facts }: Statement): number {
  const parts = outline.candidates.length + (typeof facts === 'object' ? (facts?.names.length ?? 0) : 0)
  return text.length * (/[\u0100-\uffff]/.test(text) ? 2 : 1) + ENTRY_BYTES + parts * PART_BYTES
}

/** Statements by text, bounded in bytes, and by call site, bounded by the program's own size. */
export class Statements {
  private readonly byText = new LRUCache<string, Statement>({ maxSize: MAX_CACHE_BYTES, sizeCalculation: sizeOf })
  private readonly byCallSite = new WeakMap<object, Statement>()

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
    if (text.length > MAX_CACHED_LENGTH) return new Statement(text)
    const known = this.byText.get(text)
    if (known) return known
    const statement = new Statement(text)
    if (statement.outline.kind !== 'write' || text.length <= MAX_CACHED_WRITE_LENGTH) this.byText.set(text, statement)
    return statement
  }

  /** Counts a statement's names towards the bound, now that it has been parsed. */
  reweigh(statement: Statement): void {
    if (this.byText.delete(statement.text)) this.byText.set(statement.text, statement)
  }
}
