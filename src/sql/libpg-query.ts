import { MAX_PARSED_LENGTH } from './clauses.js'
import { type Ctes, FactCollector, type Facts, type Parser } from './facts.js'
import { child, list } from './libpg-nodes.js'
import { importLibpgQuery } from './libpg-query-loader.js'
import { shapeOfTree } from './libpg-shape.js'
import type { Shape } from './shape.js'

type NameParts = { String?: { sval: string } }[]

interface WithClause {
  recursive?: boolean
  ctes: { CommonTableExpr: { ctename: string; ctequery: unknown } }[]
}

const WRITES = new Map([
  ['InsertStmt', 'INSERT'],
  ['UpdateStmt', 'UPDATE'],
  ['DeleteStmt', 'DELETE'],
  ['MergeStmt', 'MERGE'],
  ['intoClause', 'SELECT INTO'],
  ['lockingClause', 'a row lock'],
])

const HAS_SHAPE = /^(Select|Insert|Update|Delete)Stmt$/

/** PostgreSQL's own grammar. Rejects where WebAssembly cannot be compiled. */
export async function loadLibpgQuery(): Promise<Parser> {
  const library = await importLibpgQuery()
  return {
    name: 'libpg-query',
    maxLength: MAX_PARSED_LENGTH,
    maxDepth: 200,
    maxStatements: 1000,
    tellsShapes: true,
    parse(text, wantsShape) {
      try {
        const tree = library.parseSync(text)
        const facts = factsOf(tree)
        return wantsShape ? { ...facts, shape: shapeOf(tree, facts) } : facts
      } catch {
        return null
      }
    },
  }
}

/** Null for anything but one query or write, and for a tree that is deeper than the stack. */
function shapeOf(tree: unknown, { names }: Facts): Shape | null {
  const [only, second] = list(tree, 'stmts')
  const statement = child(only, 'stmt') ?? {}
  if (second || !Object.keys(statement).some((type) => HAS_SHAPE.test(type))) return null
  try {
    return shapeOfTree(
      statement,
      names.filter(({ kind }) => kind !== 'relation'),
    )
  } catch {
    return null
  }
}

function factsOf(tree: unknown): Facts {
  const facts = new FactCollector()
  return facts.walk(tree, (node, outer) => {
    let ctes = outer
    if (node.withClause) ctes = bind(facts, node.withClause as WithClause, outer)
    if (typeof node.relname === 'string')
      facts.relation((node.schemaname as string | undefined) ?? null, node.relname, ctes)
    // EXTRACT, TRIM and their kin are calls of built-ins that only compute, under names that older servers lack.
    if (node.funcname && node.funcformat !== 'COERCE_SQL_SYNTAX')
      facts.function(part(node.funcname, -2) ?? null, part(node.funcname, -1) ?? '')
    const operator = node.operName ?? (node.kind ? node.name : undefined)
    if (Array.isArray(operator)) facts.operator(part(operator, -1) ?? '')

    for (const key in node) {
      facts.write ??= WRITES.get(key) ?? null
      // A locking clause names aliases, and the other three are leaves in great numbers.
      const isSkipped =
        key === 'withClause' ||
        key === 'lockingClause' ||
        key === 'ColumnRef' ||
        key === 'A_Const' ||
        key === 'ParamRef'
      if (!isSkipped) facts.descend(node[key], ctes)
    }
    return false
  })
}

function bind(facts: FactCollector, clause: WithClause, outer: Ctes): Ctes {
  const bindings = clause.ctes.map(({ CommonTableExpr: cte }) => ({ name: cte.ctename, body: cte.ctequery }))
  return facts.bind(bindings, clause.recursive === true, outer)
}

function part(parts: unknown, at: number): string | undefined {
  return (parts as NameParts).at(at)?.String?.sval
}
