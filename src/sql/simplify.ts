import { Lexer, type TokenKind } from './lexer.js'

interface Token {
  readonly kind: TokenKind
  readonly text: string
}

/** Phrases that pgsql-ast-parser lacks, and one that it has which names the same things. */
const REWRITES: readonly (readonly [from: readonly string[], to: readonly string[]])[] = [
  [['except'], ['union']],
  [['intersect'], ['union']],
  [
    ['as', 'materialized', '('],
    ['as', '('],
  ],
  [
    ['as', 'not', 'materialized', '('],
    ['as', '('],
  ],
  [['is', 'distinct', 'from'], ['=']],
  [['is', 'not', 'distinct', 'from'], ['=']],
]

const PLACEHOLDER = '1'

/**
 * Rewrites a statement into fewer and plainer tokens that name the same relations and functions. This is also what
 * makes pgsql-ast-parser agree with the server on where a string or a comment ends.
 */
export function simplify(text: string): string[] {
  const output: string[] = []
  const lexer = new Lexer(text)
  while (lexer.next() !== 'end') {
    if (lexer.kind === 'comment') continue
    const token = normalize(lexer)
    const isQualified = output.at(-1) === '.'
    if (token.kind === 'word' && isQualified) output.push(`"${token.text}"`)
    else if (token.kind === 'word' && token.text === 'table') output.push('select', '*', 'from')
    else output.push(token.text)
    rewriteTail(output)
  }
  const isWrapped = output[0] === '(' && output.indexOf(')') === output.length - 1
  return isWrapped ? output.slice(1, -1) : output
}

function normalize(lexer: Lexer): Token {
  const { kind } = lexer
  if (kind === 'string') return { kind, text: "''" }
  if (kind === 'number' || kind === 'parameter') return { kind, text: PLACEHOLDER }
  if (kind !== 'word') return { kind, text: lexer.source }
  const word = lexer.value
  return /^\w+$/.test(word) ? { kind, text: word } : { kind: 'name', text: `"${word}"` }
}

function rewriteTail(output: string[]): void {
  for (const [from, to] of REWRITES) {
    if (from.every((word, at) => output[output.length - from.length + at] === word))
      output.splice(-from.length, from.length, ...to)
  }
  // In `, a, b,` the last item goes if it is a constant or a column, which shrinks long lists to almost nothing.
  if (output.at(-1) !== ',') return
  const length = output.at(-3) === '.' && output.at(-5) === ',' ? 3 : 1
  const isConstant = length === 1 && (output.at(-2) === PLACEHOLDER || output.at(-2) === "''")
  if (output.at(-2 - length) === ',' && (isConstant || isInSelectList(output))) output.length -= length + 1
}

/** Whether the output is still in the outermost list of columns, where a bare name is never a relation. */
function isInSelectList(output: readonly string[]): boolean {
  return (
    output[0] === 'select' &&
    output.length < 200 &&
    !output.includes('from') &&
    !output.includes('into') &&
    !output.includes('with')
  )
}
