import { truncateIdentifier } from './name.js'

export type TokenKind = 'word' | 'name' | 'string' | 'number' | 'parameter' | 'symbol' | 'comment' | 'end'

const DOLLAR_TAG = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y
const NUMBER = /\d*\.?\d*(?:[eE][-+]?\d+)?/y
/** A string goes on after a line break, and keeps its way of escaping. */
const CONTINUATION = /[ \t\f]*(?:--[^\n\r]*)?[\n\r](?:[ \t\n\r\f\v]|--[^\n\r]*[\n\r]){0,1000}'/y
const OPERATOR_CHARACTERS = '+-*/<>=~!@#%^&|`?:'

const isSpace = (code: number): boolean => code === 32 || (code >= 9 && code <= 13)
const isDigit = (code: number): boolean => code >= 48 && code <= 57
const isLetter = (code: number): boolean =>
  (code >= 97 && code <= 122) || (code >= 65 && code <= 90) || code === 95 || code >= 128

/** The server folds ASCII letters only. */
function foldCase(word: string): string {
  const lower = word.toLowerCase()
  return lower === word || /^\w+$/.test(word) ? lower : word.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())
}

/** Steps through SQL by PostgreSQL's lexical rules, in linear time and without building a list. */
export class Lexer {
  kind: TokenKind = 'end'
  start = 0
  end = 0

  constructor(
    readonly text: string,
    /** Whether a backslash escapes in every string, as with `standard_conforming_strings` off. */
    private readonly alwaysEscapes = false,
  ) {}

  /** The token as written. */
  get source(): string {
    return this.text.slice(this.start, this.end)
  }

  /** An identifier as the server reads it, and anything else as written. */
  get value(): string {
    if (this.kind === 'word') return truncateIdentifier(foldCase(this.source))
    return this.kind === 'name' ? truncateIdentifier(this.source.slice(1, -1).replaceAll('""', '"')) : this.source
  }

  next(): TokenKind {
    const { text } = this
    let at = this.end
    while (isSpace(text.charCodeAt(at))) at++
    this.start = at
    this.kind = at < text.length ? this.scan(at) : 'end'
    return this.kind
  }

  private scan(at: number): TokenKind {
    const { text } = this
    const code = text.charCodeAt(at)
    const character = text[at] ?? ''
    if (isLetter(code)) return this.word(at)
    if (character === "'") return this.through(this.closingQuote(at, this.alwaysEscapes), 'string')
    if (character === '"') return this.through(this.closingQuote(at, false), 'name')
    if (character === '$') return this.dollar(at)
    if (isDigit(code) || (character === '.' && isDigit(text.charCodeAt(at + 1)))) {
      NUMBER.lastIndex = at
      NUMBER.test(text)
      return this.through(NUMBER.lastIndex, 'number')
    }
    if (!OPERATOR_CHARACTERS.includes(character)) return this.through(at + 1, 'symbol')
    if (text.startsWith('--', at)) return this.lineComment(at)
    if (text.startsWith('/*', at)) return this.blockComment(at)
    let end = at + 1
    while (OPERATOR_CHARACTERS.includes(text[end] ?? ' ') && !text.startsWith('--', end) && !text.startsWith('/*', end))
      end++
    return this.through(end, 'symbol')
  }

  private through(end: number, kind: TokenKind): TokenKind {
    this.end = Math.min(end, this.text.length)
    return kind
  }

  private word(at: number): TokenKind {
    const { text } = this
    if (text[at + 1] === "'" && (text[at] === 'e' || text[at] === 'E'))
      return this.through(this.closingQuote(at + 1, true), 'string')
    let end = at + 1
    for (let code = text.charCodeAt(end); isLetter(code) || isDigit(code) || code === 36; code = text.charCodeAt(end))
      end++
    return this.through(end, 'word')
  }

  private closingQuote(open: number, hasEscapes: boolean): number {
    const { text } = this
    const quote = text.charCodeAt(open)
    for (let at = open + 1; at < text.length; at++) {
      const code = text.charCodeAt(at)
      if (hasEscapes && code === 92) at++
      else if (code === quote && text.charCodeAt(at + 1) === quote) at++
      else if (code === quote) {
        CONTINUATION.lastIndex = at + 1
        if (!hasEscapes || !CONTINUATION.test(text)) return at + 1
        at = CONTINUATION.lastIndex - 1
      }
    }
    return text.length
  }

  private dollar(at: number): TokenKind {
    const { text } = this
    let end = at + 1
    while (isDigit(text.charCodeAt(end))) end++
    if (end > at + 1) return this.through(end, 'parameter')
    DOLLAR_TAG.lastIndex = at
    const tag = DOLLAR_TAG.exec(text)?.[0]
    if (!tag) return this.through(at + 1, 'symbol')
    const close = text.indexOf(tag, at + tag.length)
    return this.through(close < 0 ? text.length : close + tag.length, 'string')
  }

  private lineComment(at: number): TokenKind {
    const { text } = this
    let end = at
    while (end < text.length && text[end] !== '\n' && text[end] !== '\r') end++
    return this.through(end, 'comment')
  }

  private blockComment(at: number): TokenKind {
    const { text } = this
    let end = at + 2
    for (let depth = 1; depth > 0 && end < text.length; ) {
      const step = Number(text.startsWith('/*', end)) - Number(text.startsWith('*/', end))
      depth += step
      end += step === 0 ? 1 : 2
    }
    return this.through(end, 'comment')
  }
}
