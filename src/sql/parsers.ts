import { type Facts, keyOf, type Name, type Parser } from './facts.js'
import { loadLibpgQuery } from './libpg-query.js'
import type { Outline } from './outline.js'
import { loadPgsqlAstParser } from './pgsql-ast-parser.js'
import type { Shape } from './shape.js'

/** The most names in one text that are looked up. */
const MAX_NAMES = 1000

let libpgQuery: Promise<Parser> | undefined
let pgsqlAstParser: Promise<Parser> | undefined

/** Loads a parser once for the process. libpg-query gives way to the other where it cannot load. */
export function loadParser(choice: 'auto' | 'pgsql-ast-parser' | 'libpg-query'): Promise<Parser> {
  if (choice === 'pgsql-ast-parser') {
    pgsqlAstParser ??= loadPgsqlAstParser()
    return pgsqlAstParser
  }
  libpgQuery ??= loadLibpgQuery().catch(() => loadParser('pgsql-ast-parser'))
  return libpgQuery
}

/** The facts of all the statements in a text together, or why there are none. */
export function examine(
  { candidates, depth }: Outline,
  parser: Parser,
  wantsShape = false,
): Facts | 'too-large' | 'not-understood' {
  const length = candidates.reduce((sum, { text }) => sum + text.length, 0)
  if (length > parser.maxLength || depth > parser.maxDepth || candidates.length > parser.maxStatements) {
    return 'too-large'
  }
  const names = new Map<string, Name>()
  let write: string | null = null
  let shape: Shape | null = null
  for (const { text, runs } of candidates) {
    const facts = parser.parse(text, wantsShape && candidates.length === 1)
    if (facts === null) return 'not-understood'
    shape = facts.shape ?? null
    if (runs) write ??= facts.write
    // Planning opens the relations, and calls no volatile function.
    for (const name of facts.names) if (runs || name.kind === 'relation') names.set(keyOf(name), name)
  }
  return names.size > MAX_NAMES ? 'too-large' : { write, names: [...names.values()], shape }
}
