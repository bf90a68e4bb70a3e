import { withEscapeStrings } from './escape-strings.js'
import { isUnusualOperator, type Name } from './facts.js'
import { Lexer, type TokenKind } from './lexer.js'

export interface Token {
  readonly kind: TokenKind
  readonly value: string
  /** The value of an unquoted word or a symbol, and otherwise empty. */
  readonly syntax: string
}

export const isIdentifier = (token: Token | undefined): token is Token =>
  token?.kind === 'word' || token?.kind === 'name'

/** All but the comments. Null where the server might split the text otherwise. */
export function tokenize(text: string): Token[] | null {
  const tokens: Token[] = []
  const lexer = new Lexer(text)
  while (lexer.next() !== 'end') {
    const { kind, value } = lexer
    if (kind !== 'comment') tokens.push({ kind, value, syntax: kind === 'word' || kind === 'symbol' ? value : '' })
  }
  // The escapes in U&"..." are not decoded.
  const hasEscapedName = tokens.some((token, at) => token.kind === 'name' && tokens[at - 1]?.syntax === '&')
  return withEscapeStrings(text) !== null || hasEscapedName ? null : tokens
}

/** Whatever may be a call, without a grammar: some of the names are keywords, which the catalog does not have. */
export function callsIn(tokens: readonly Token[]): Name[] {
  return tokens.flatMap((token, at): Name[] => {
    const { value } = token
    if (token.kind === 'symbol') return operatorsIn(value).map((name) => ({ kind: 'operator', schema: null, name }))
    const isField = tokens[at - 1]?.syntax === '.' && tokens[at - 2]?.syntax === ')'
    const isCall = isIdentifier(token) && (tokens[at + 1]?.syntax === '(' || isField)
    return isCall ? [{ kind: 'function', schema: null, name: value }] : []
  })
}

export function fieldsIn(tokens: readonly Token[]): string[] {
  return tokens.filter((token, at) => isIdentifier(token) && tokens[at - 1]?.syntax === '.').map(({ value }) => value)
}

/** Whether the token at an index brings in a table. */
export function opensTable(tokens: readonly Token[], at: number): boolean {
  const before = (distance: number): string | undefined => tokens[at - distance]?.syntax
  const { syntax } = tokens[at] as Token
  if (syntax !== 'from') return syntax === 'table'
  const isComparison = before(1) === 'distinct' && (before(2) === 'is' || (before(2) === 'not' && before(3) === 'is'))
  return !isComparison && !(before(2) === '(' && before(3) === 'extract')
}

/** The lexer takes a run of signs for one token, where the server may see an operator and then a sign. */
function operatorsIn(symbols: string): string[] {
  return symbols
    .split(/:=?/)
    .flatMap((run) => [run, run.replace(/[-+]+$/, '')])
    .filter((name) => /^[-+*/<>=~!@#%^&|`?]+$/.test(name) && isUnusualOperator(name))
}
