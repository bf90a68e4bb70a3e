import { Lexer } from './lexer.js'

/** Enough to read the opening of any statement, up to the names that a DROP lists. */
const MAX_OPENING_TOKENS = 32

const HINT = /^(?:\/\*|--)\s*route\s*:\s*(primary|replica)\s*(?:\*\/)?$/i

export interface Token {
  /** Lower case for a word, unquoted for a name. Strings keep their quotes, so they equal no keyword. */
  readonly value: string
  readonly start: number
}

/** One statement of a text, as far as it can be known without a grammar. */
export interface Clause {
  readonly opening: readonly Token[]
  readonly end: number
  /** Where a word stands that may leave something behind in the session. */
  readonly landmarks: readonly number[]
}

export interface Scan {
  readonly hint: 'primary' | 'replica' | null
  /** The deepest nesting of brackets. */
  readonly depth: number
}

/** Words that matter anywhere in a statement, by length, so that most words are passed over without being read. */
const LANDMARKS = new Set(['into', 'commit', 'setseed', 'set_limit', 'set_config'])
const LANDMARK_LENGTHS = new Set([...LANDMARKS].map((word) => word.length))

/** No parser takes a longer text, so the depth of its brackets does not matter. */
export const MAX_PARSED_LENGTH = 100_000

/** Whatever could end a statement, be a hint or a landmark, or hide one of those. */
const NOTEWORTHY = /[;'"]|--|\/\*|\$(?!\d)|into|commit|set(?:seed|_limit|_config)/gi
const NOTEWORTHY_UNHIDDEN = /;(?!\s*$)|route\s*:|into|commit|set(?:seed|_limit|_config)/gi
/** Plain strings with only numbers and punctuation between them, as in a list of rows. */
const PLAIN_STRINGS = /(?:[ \t\r\n\d,.()]*'[^']*'){1,1000}/y
const IDENTIFIER_PART = /[\w$\u0080-\uffff]/

/** The start of the next word or sign that matters, which a regular expression finds far sooner than the lexer. */
function nextNoteworthy(text: string, from: number, pattern: RegExp): number {
  pattern.lastIndex = from
  let at = pattern.exec(text)?.index
  if (at === undefined) return text.length
  while (at > from && IDENTIFIER_PART.test(text[at - 1] as string)) at--
  return at
}

/** Splits a text at its semicolons. */
export function scanClauses(text: string, onClause: (clause: Clause) => void): Scan {
  const lexer = new Lexer(text)
  let hint: Scan['hint'] = null
  let depth = 0
  let deepest = 0
  let blocks = 0
  let previous = ''
  let opening: Token[] = []
  let landmarks: number[] = []
  /** In a long text, where the next thing is that may matter if it is outside a string. */
  let nextUnhidden = -1

  for (;;) {
    if (text.length > MAX_PARSED_LENGTH && opening.length === MAX_OPENING_TOKENS && opening[0]?.value !== 'create') {
      for (PLAIN_STRINGS.lastIndex = lexer.end; PLAIN_STRINGS.test(text); ) lexer.end = PLAIN_STRINGS.lastIndex
      if (nextUnhidden < lexer.end) nextUnhidden = nextNoteworthy(text, lexer.end, NOTEWORTHY_UNHIDDEN)
      lexer.end = nextUnhidden === text.length ? text.length : nextNoteworthy(text, lexer.end, NOTEWORTHY)
      depth = 0
    }
    const kind = lexer.next()
    const symbol = kind === 'symbol' ? text[lexer.start] : ''
    if (kind === 'end' || (symbol === ';' && depth <= 0 && blocks === 0)) {
      if (opening.length > 0) onClause({ opening, end: lexer.start, landmarks })
      if (kind === 'end') return { hint, depth: deepest }
      opening = []
      landmarks = []
    } else if (kind === 'comment') {
      const target = lexer.end - lexer.start < 64 ? HINT.exec(lexer.source)?.[1]?.toLowerCase() : undefined
      if (target && hint !== 'primary') hint = target === 'primary' ? 'primary' : 'replica'
    } else {
      if (symbol === '(' || symbol === '[') deepest = Math.max(deepest, ++depth)
      else if (symbol === ')' || symbol === ']') depth--
      else if (opening.at(-1)?.value !== 'insert' && isLandmark(lexer)) landmarks.push(lexer.start)
      if (opening[0]?.value === 'create') {
        const word = kind === 'word' && previous !== '.' && previous !== 'as' ? lexer.value : ''
        blocks += blockStep(previous, word, blocks)
        previous = word || symbol || ''
      }
      if (opening.length < MAX_OPENING_TOKENS) opening.push({ value: lexer.value, start: lexer.start })
    }
  }
}

/** The semicolons in a function's BEGIN ATOMIC ... END end no statement. A CASE in there has an END too. */
function blockStep(previous: string, word: string, blocks: number): number {
  if (blocks === 0) return Number(previous === 'begin' && word === 'atomic')
  return Number(word === 'case') - Number(word === 'end')
}

function isLandmark(lexer: Lexer): boolean {
  const length = lexer.end - lexer.start
  if (lexer.kind === 'name') return LANDMARK_LENGTHS.has(length - 2) && LANDMARKS.has(lexer.value)
  return lexer.kind === 'word' && LANDMARK_LENGTHS.has(length) && LANDMARKS.has(lexer.source.toLowerCase())
}

/** The values of the tokens from `start` on, without comments. */
export function* tokensFrom(text: string, start: number): Generator<string, void> {
  const lexer = new Lexer(text)
  lexer.end = start
  while (lexer.next() !== 'end') if (lexer.kind !== 'comment') yield lexer.value
}

export function firstTokens(text: string, start: number, count: number): string[] {
  const tokens: string[] = []
  for (const token of tokensFrom(text, start)) if (tokens.push(token) === count) break
  return tokens
}

/** The texts of a text's statements. */
export function splitStatements(text: string): string[] {
  const texts: string[] = []
  scanClauses(text, ({ opening, end }) => texts.push(text.slice(opening[0]?.start, end)))
  return texts
}
