import type { Name } from './facts.js'
import { Lexer } from './lexer.js'
import { coarseShape, type Event, type Shape } from './shape.js'
import { callsIn, fieldsIn, isIdentifier, opensTable, type Token, tokenize } from './tokens.js'

const OPENINGS = new Map<string, { event: Event; length: number }>([
  ['insert', { event: 'insert', length: 2 }],
  ['update', { event: 'update', length: 1 }],
  ['delete', { event: 'delete', length: 2 }],
])

/** Words that start something that takes a grammar to follow. */
const COMPLEX = new Set(['conflict', 'using', 'current', 'case', 'coalesce', 'with', 'for', 'into'])

/** The shape of a simple INSERT, UPDATE or DELETE, from its tokens alone: its table, and no keys. */
export function coarseWriteOf(text: string): Shape | null {
  const tokens = tokenize(text) ?? []
  const opening = OPENINGS.get(tokens[0]?.syntax ?? '')
  if (!opening) return null
  let at = opening.length + Number(tokens[opening.length]?.syntax === 'only')
  const names: string[] = []
  for (; isIdentifier(tokens[at]); at += 2)
    if (names.push(tokens[at]?.value ?? '') && tokens[at + 1]?.syntax !== '.') break
  const rest = tokens.slice(at + 1)
  const name = names.at(-1)
  if (!name || rest.some(({ syntax }, index) => COMPLEX.has(syntax) || opensTable(rest, index))) return null

  const table: Name = { kind: 'relation', schema: names.at(-2) ?? null, name }
  const clauseAt = (keyword: string): number => {
    const index = rest.findIndex(({ syntax }) => syntax === keyword)
    return index < 0 ? rest.length : index
  }
  const { event } = opening
  const sets = event === 'update' ? identifiersIn(rest.slice(clauseAt('set') + 1, clauseAt('where'))) : []
  const tests = identifiersIn(rest.slice(clauseAt('where') + 1, clauseAt('returning')))
  return {
    ...coarseShape([table], callsIn(rest), fieldsIn(rest)),
    writes: [
      {
        relation: 0,
        isOutermost: false,
        events: [event],
        sets,
        plainValues: new Map(),
        tests,
        inserted: null,
        conflictColumns: [],
      },
    ],
  }
}

function identifiersIn(tokens: readonly Token[]): string[] {
  return tokens.filter(isIdentifier).map(({ value }) => value)
}

/**
 * A bulk INSERT with its rows of parameters replaced by a query, which names the same tables and functions and gives
 * no keys. The rows are passed over by one regular expression, so that this costs little beside sending them.
 */
export function withoutRows(text: string): string {
  const lexer = new Lexer(text)
  for (let count = 0; lexer.value !== 'values' || lexer.kind !== 'word'; count++)
    if (lexer.next() === 'end' || count > MAX_OPENING_TOKENS) return text
  const other = /default|[^\s,()$\d]|\$\D/gi
  other.lastIndex = lexer.end
  let found = other.exec(text)
  while (found?.[0].length === 'default'.length) found = other.exec(text)
  const end = text.lastIndexOf(')', found?.index ?? text.length) + 1
  const rest = text.slice(end)
  return end > lexer.end && !rest.trimStart().startsWith(',') ? `${text.slice(0, lexer.start)} select ${rest}` : text
}

/** Enough for the most columns that a table can have. */
const MAX_OPENING_TOKENS = 3300
