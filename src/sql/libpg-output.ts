import { child, columnNamesIn, findAll, list, parts, type TreeNode, text } from './libpg-nodes.js'
import type { Namespace, Output } from './shape.js'

/** Null where the columns that decide which rows a SELECT returns cannot be told by their names. */
export function outputOf(select: TreeNode, namespace: Namespace): Output | null {
  const { targetList: _, ...clauses } = select
  const targets = list(select, 'targetList').map(({ ResTarget }) => ResTarget)
  const plain = targets.filter((target) => child(child(target, 'val'), 'ColumnRef'))
  const rest = [clauses, targets.filter((target) => !plain.includes(target))]
  const hasOrdinal = findAll(select.sortClause, 'SortBy').some(({ node }) => child(node, 'A_Const'))
  const joins = joinsIn(rest)
  const isOpaque = select.larg || select.distinctClause || select.groupClause || hasOrdinal
  if (isOpaque || findAll(rest, 'A_Star').length > 0 || joins.some(({ isNatural }) => isNatural)) return null

  // A name after a dot is a column; one before it is a table, but alone it may be the whole row.
  const references = findAll(rest, 'ColumnRef').map((reference) => parts(reference, 'fields'))
  const deciding = new Set([
    ...references.map((names) => names.at(-1) ?? ''),
    ...joins.flatMap((join) => parts(join, 'usingClause').map((name) => name ?? '')),
  ])
  // ORDER BY may name a column by its alias.
  for (const target of plain)
    if (deciding.has(text(target, 'name') ?? '')) for (const name of columnNamesIn(target)) deciding.add(name)
  if (namespace.sources.some(({ alias }) => alias !== null && deciding.has(alias))) return null

  const columns = plain.map((target) => {
    const [name, qualifier = null, schema = null] = parts(
      child(child(target, 'val'), 'ColumnRef'),
      'fields',
    ).toReversed()
    return { namespace, schema, qualifier, name: name ?? '*' }
  })
  return { columns, deciding: [...deciding] }
}

function joinsIn(node: unknown): TreeNode[] {
  return findAll(node, 'JoinExpr').flatMap((join) => [join, ...joinsIn(Object.values(join))])
}
