import type { Ctes, Name } from './facts.js'
import {
  allOperandsOf,
  builtInName,
  child,
  columnOf,
  conjunctsOf,
  list,
  operandsOf,
  parts,
  type TreeNode,
  text,
} from './libpg-nodes.js'
import { expectedCountOf, writeOf } from './libpg-write.js'
import type { Equality, Event, Namespace, Shape, Source, Write } from './shape.js'

type From = Pick<Namespace, 'sources' | 'merges'>

const NO_FROM: From = { sources: [], merges: 'none' }
const OPAQUE: From = { sources: [{ alias: null, relation: null }], merges: 'none' }

const EVENTS = new Map<string, Event>([
  ['InsertStmt', 'insert'],
  ['UpdateStmt', 'update'],
  ['DeleteStmt', 'delete'],
])

const COORDINATION = new Map([
  ['lockingClause', 'a row lock'],
  ['CurrentOfExpr', 'WHERE CURRENT OF'],
])

const UNSUPPORTED = new Map([
  ['MergeStmt', 'MERGE'],
  ['intoClause', 'SELECT INTO'],
])

/** The parts of a statement that `query` sees to itself. */
const CLAUSES = new Set(['withClause', 'relation', 'fromClause', 'usingClause', 'larg', 'rarg'])

function beside(left: From, right: From, merges: From['merges'] = 'none'): From {
  const all = [left.merges, right.merges, merges]
  return {
    sources: [...left.sources, ...right.sources],
    merges: all.includes('other') ? 'other' : all.includes('leftmost') ? 'leftmost' : 'none',
  }
}

/** The shape of one statement in libpg-query's tree. Throws where the tree is deeper than the stack. */
export function shapeOfTree(statement: TreeNode, calls: readonly Name[]): Shape {
  return new ShapeReader(statement).read(calls)
}

/** Follows the server's rules for which names each expression can see. */
class ShapeReader {
  private readonly relations: Name[] = []
  private readonly equalities: Equality[] = []
  private readonly writes: Write[] = []
  private readonly fields = new Set<string>()
  private readonly fieldCalls: Name[] = []
  private readonly mentions = new Map<number, number>()
  private unsupported: string | null = null
  private coordination: string | null = null
  private expectedCount: number | null = null

  constructor(private readonly root: TreeNode) {}

  read(calls: readonly Name[]): Shape {
    this.visit(this.root, null, null)
    const { relations, equalities, writes, unsupported, mentions, expectedCount } = this
    const readsToWrite = writes.length > 0 && relations.length > writes.length
    return {
      relations,
      equalities,
      writes,
      unsupported,
      mentions,
      expectedCount,
      calls: [...calls, ...this.fieldCalls],
      fields: [...this.fields],
      coordination: this.coordination ?? (readsToWrite ? 'a write that reads a table' : null),
    }
  }

  private visit(node: unknown, namespace: Namespace | null, ctes: Ctes): void {
    if (typeof node !== 'object' || node === null) return
    if (text(node, 'relname') !== null) this.mention(node as TreeNode)
    for (const [key, inner] of Object.entries(node)) {
      this.coordination ??= COORDINATION.get(key) ?? null
      this.unsupported ??= UNSUPPORTED.get(key) ?? null
      if (key === 'SelectStmt' || EVENTS.has(key)) this.query(inner, EVENTS.get(key), namespace, ctes)
      else if (key === 'ParamRef') this.mentions.set(inner.number, (this.mentions.get(inner.number) ?? 0) + 1)
      else if (key === 'ColumnRef') for (const field of parts(inner, 'fields').slice(1)) this.fields.add(field ?? '*')
      else if (key !== 'A_Const') this.visit(inner, namespace, ctes)
      if (key !== 'A_Indirection') continue
      for (const name of parts(inner, 'indirection'))
        if (name !== null) this.fieldCalls.push({ kind: 'function', schema: null, name })
    }
  }

  private query(statement: TreeNode, event: Event | undefined, outer: Namespace | null, outerCtes: Ctes): void {
    const ctes = this.bind(child(statement, 'withClause'), outer, outerCtes)
    for (const side of [statement.larg, statement.rarg]) if (side) this.query(side as TreeNode, undefined, outer, ctes)

    let from = statement.larg ? OPAQUE : NO_FROM
    if (event) {
      const isOutermost = Object.values(this.root).includes(statement)
      // With a CTE, a returned column may be another table's.
      this.writes.push(writeOf(statement, event, this.relations.length, isOutermost && !statement.withClause))
      from = this.table(statement.relation as TreeNode, null)
      const count = expectedCountOf(statement)
      // The row count is that of the outermost statement.
      if (count !== null) this.expectedCount = isOutermost ? count : Number.NaN
      if (count !== null && Number.isNaN(this.expectedCount)) this.coordination ??= 'ON CONFLICT with no row count'
    }
    for (const item of [...list(statement, 'fromClause'), ...list(statement, 'usingClause')])
      from = beside(from, this.fromItem(item, from, outer, ctes))

    const namespace = { ...from, outer }
    this.require(statement.whereClause, namespace, from)
    for (const [key, inner] of Object.entries(statement))
      if (!CLAUSES.has(key)) this.visit({ [key]: inner }, namespace, ctes)
  }

  private bind(clause: TreeNode | undefined, outer: Namespace | null, outerCtes: Ctes): Ctes {
    const bindings = list(clause, 'ctes').map(({ CommonTableExpr }) => CommonTableExpr)
    const add = (ctes: Ctes, binding: unknown): Ctes => ({ name: text(binding, 'ctename') ?? '', outer: ctes })
    const all = bindings.reduce(add, outerCtes)
    let earlier = outerCtes
    for (const binding of bindings) {
      this.visit(binding, outer, clause?.recursive ? all : earlier)
      earlier = add(earlier, binding)
    }
    return all
  }

  /** Only a LATERAL item sees those `before` it. Any other looks past them, to the outer query. */
  private fromItem(item: TreeNode, before: From, outer: Namespace | null, ctes: Ctes): From {
    if (item.RangeVar) return this.table(item.RangeVar as TreeNode, ctes)
    if (item.JoinExpr) return this.join(item.JoinExpr as TreeNode, before, outer, ctes)
    const subquery = child(item, 'RangeSubselect')
    if (!subquery) this.visit(item, { ...OPAQUE, outer: null }, ctes)
    else this.visit(subquery, subquery.lateral ? { ...before, outer } : outer, ctes)
    const alias = text(child(Object.values(item)[0], 'alias'), 'aliasname')
    return { sources: [{ alias, relation: null }], merges: 'none' }
  }

  private table(range: TreeNode, ctes: Ctes): From {
    const alias = text(range.alias, 'aliasname') ?? text(range, 'relname')
    let cte = range.schemaname ? null : ctes
    while (cte && cte.name !== range.relname) cte = cte.outer
    const relation = cte ? null : this.mention(range)
    const source = { alias, hasAlias: Boolean(range.alias), relation: child(range.alias, 'colnames') ? null : relation }
    return { sources: [source], merges: 'none' }
  }

  private mention(range: TreeNode): number {
    return this.relations.push({ kind: 'relation', schema: text(range, 'schemaname'), name: String(range.relname) }) - 1
  }

  private join(join: TreeNode, before: From, outer: Namespace | null, ctes: Ctes): From {
    const left = this.fromItem(join.larg as TreeNode, before, outer, ctes)
    const right = this.fromItem(join.rarg as TreeNode, beside(before, left), outer, ctes)
    const using = parts(join, 'usingClause')
    const keepsLeft = join.jointype === 'JOIN_INNER' || join.jointype === 'JOIN_LEFT'
    const keepsRight = join.jointype === 'JOIN_INNER' || join.jointype === 'JOIN_RIGHT'
    const both = beside(left, right, join.isNatural || using.length > 0 ? (keepsLeft ? 'leftmost' : 'other') : 'none')
    const restricted = beside(keepsRight ? left : NO_FROM, keepsLeft ? right : NO_FROM)

    this.require(join.quals, { ...both, outer }, restricted)
    this.visit(join.quals, { ...both, outer }, ctes)
    for (const name of using) {
      const columnIn = (side: From): Equality['column'] => ({
        namespace: { ...side, outer: null },
        schema: null,
        qualifier: null,
        name: name ?? '',
      })
      this.equalities.push({ column: columnIn(left), other: columnIn(right), restricts: relationsOf(restricted) })
    }
    const alias = text(join.alias ?? join.join_using_alias, 'aliasname')
    const named: From = { sources: [{ alias, relation: null }], merges: 'none' }
    if (join.alias) return named
    return alias === null ? both : beside(both, named)
  }

  private require(condition: unknown, namespace: Namespace, restricted: From): void {
    for (const conjunct of conjunctsOf(condition)) {
      const test = child(conjunct, 'A_Expr')
      if (!test || builtInName(test, 'name') !== '=') continue
      const isFlipped = test.kind === 'AEXPR_OP' && !child(test.lexpr, 'ColumnRef')
      const [left, right] = isFlipped ? [test.rexpr, test.lexpr] : [test.lexpr, test.rexpr]
      const column = columnOf(left, namespace)
      const other = comparedWith(test.kind, right, namespace)
      if (column && other) this.equalities.push({ column, other, restricts: relationsOf(restricted) })
    }
  }
}

function comparedWith(kind: unknown, node: unknown, namespace: Namespace): Equality['other'] | null {
  if (kind === 'AEXPR_IN') return allOperandsOf(list(child(node, 'List'), 'items'))
  if (kind === 'AEXPR_OP_ANY') return operandsOf(node, true)
  return kind === 'AEXPR_OP' ? (columnOf(node, namespace) ?? operandsOf(node, false)) : null
}

function relationsOf({ sources }: From): number[] {
  return sources.flatMap(({ relation }: Source) => relation ?? [])
}
