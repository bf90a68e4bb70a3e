import { type Facts, isUnusualOperator } from './facts.js'
import { isIdentifier, type Token, tokenize } from './tokens.js'

const MAX_LENGTH = 4000

const words = (list: string): ReadonlySet<string> => new Set(list.split(' '))

/** Each of these words can bring in a table, a lock or a function, and so takes a grammar to follow. */
const COMPLEX = words(
  'select from table values with into for join only lateral at similar escape like ilike normalized overlaps collation',
)
const AFTER_TABLE = words('where group order limit offset ;')
const PUNCTUATION = words(', . :: ;')
/** In FROM, these words are calls. */
const VALUE_KEYWORD = /^(current_\w+|localtime(stamp)?|(session_|system_)?user)$/

/**
 * The facts of a SELECT from at most one table with no brackets, and so with no call and no subquery. Null for any other
 * text. A process whose first reads are this simple need not wait for a parser to load.
 */
export function simpleSelectOf(text: string): Facts | null {
  const [first, ...tokens] = (text.length <= MAX_LENGTH && tokenize(text)) || []
  if (first?.syntax !== 'select') return null
  const from = tokens.findIndex(({ syntax }) => syntax === 'from')
  if (!tokens.every((token, at) => at === from || isSimple(token, at === tokens.length - 1))) return null
  if (from < 0) return { write: null, names: [] }
  // IS DISTINCT FROM, and `a.from` or `as from`, have no table after them.
  if (/^(distinct|as|\.)$/.test(tokens[from - 1]?.syntax ?? '')) return null

  const isQualified = tokens[from + 2]?.syntax === '.'
  let at = from + (isQualified ? 3 : 1)
  const [schema, table] = [isQualified ? tokens[from + 1] : null, tokens[at++]]
  if (!isIdentifier(table) || VALUE_KEYWORD.test(table.syntax) || (schema !== null && !isIdentifier(schema)))
    return null
  const isPastTable = (): boolean => at === tokens.length || AFTER_TABLE.has(tokens[at]?.syntax ?? '')
  if (tokens[at]?.syntax === 'as') at++
  if (!isPastTable() && isIdentifier(tokens[at])) at++
  return isPastTable()
    ? { write: null, names: [{ kind: 'relation', schema: schema?.value ?? null, name: table.value }] }
    : null
}

function isSimple({ kind, syntax }: Token, isLast: boolean): boolean {
  if (kind !== 'symbol') return !COMPLEX.has(syntax)
  return syntax === ';' ? isLast : PUNCTUATION.has(syntax) || !isUnusualOperator(syntax)
}
