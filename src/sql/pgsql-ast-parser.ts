import type { QName } from 'pgsql-ast-parser'
import { MAX_PARSED_LENGTH } from './clauses.js'
import { type Ctes, FactCollector, type Facts, type Parser } from './facts.js'
import { simplify } from './simplify.js'

/** This parser's time grows faster than the text. This many tokens take up to about 50 ms. */
const MAX_TOKENS = 400

/** Syntax that this grammar takes for a function call. */
const NOT_FUNCTIONS = new Set(
  'all any array coalesce cube current_schema current_time current_timestamp exists greatest grouping least localtime localtimestamp nullif rollup row some trim'.split(
    ' ',
  ),
)

const WRITES = new Set(['insert', 'update', 'delete'])

/** The parser that works without WebAssembly. A statement that its smaller grammar refuses goes to the primary. */
export async function loadPgsqlAstParser(): Promise<Parser> {
  const library = await import('pgsql-ast-parser')
  // The package is CommonJS, and some loaders put its exports under `default` only.
  const { parse } = library.default ?? library
  return {
    name: 'pgsql-ast-parser',
    maxLength: MAX_PARSED_LENGTH,
    maxDepth: 12,
    maxStatements: 5,
    tellsShapes: false,
    parse(text) {
      try {
        const tokens = simplify(text)
        // The tree would not tell a user's "trim"() from the syntax.
        const isAmbiguous = tokens.some((token, at) => tokens[at + 1] === '(' && NOT_FUNCTIONS.has(token.slice(1, -1)))
        return tokens.length > MAX_TOKENS || isAmbiguous ? null : factsOf(parse(tokens.join(' ')))
      } catch {
        return null
      }
    },
  }
}

function factsOf(tree: unknown): Facts {
  const facts = new FactCollector()
  const relation = (name: unknown, ctes: Ctes): void =>
    facts.relation((name as QName).schema ?? null, unquote((name as QName).name), ctes)

  return facts.walk(tree, (node, ctes) => {
    const { type } = node
    if (type === 'with' || type === 'with recursive') {
      const list = (type === 'with' ? node.bind : [{ alias: node.alias, statement: node.bind }]) as {
        alias: QName
        statement: unknown
      }[]
      const bindings = list.map(({ alias, statement }) => ({ name: unquote(alias.name), body: statement }))
      facts.descend(node.in, facts.bind(bindings, type === 'with recursive', ctes))
      return false
    }
    if (type === 'table') relation(node.name, ctes)
    if (type === 'select' && node.for) facts.write ??= 'a row lock'
    if (type === 'binary' || type === 'unary') facts.operator(String(node.op))
    if (type === 'call') {
      const { schema, name } = node.function as QName
      if (schema || !NOT_FUNCTIONS.has(name)) facts.function(schema ?? null, unquote(name))
    }
    const target = WRITES.has(String(type)) ? (node.into ?? node.table ?? node.from) : undefined
    if (target) {
      facts.write ??= String(type).toUpperCase()
      relation(target, null)
    }
    return true
  })
}

/** The library strips a name's outer quotes and leaves the doubled ones. */
function unquote(name: string): string {
  return name.replaceAll('""', '"')
}
