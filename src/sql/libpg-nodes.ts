import type { ColumnReference, Namespace, Operand } from './shape.js'

/** A node of libpg-query's tree. Most are wrapped in an object whose one key is their type. */
export type TreeNode = { readonly [key: string]: unknown }

export const child = (node: unknown, key: string): TreeNode | undefined =>
  (node as TreeNode | undefined)?.[key] as TreeNode | undefined

export const list = (node: unknown, key: string): readonly TreeNode[] =>
  (child(node, key) as unknown as TreeNode[] | undefined) ?? []

export const text = (node: unknown, key: string): string | null =>
  ((node as TreeNode | undefined)?.[key] as string | undefined) ?? null

/** The parts of a dotted name. A star or a subscript is null. */
export const parts = (node: unknown, key: string): (string | null)[] =>
  list(node, key).map((part) => text(part.String, 'sval'))

/** The last part of a name that is unqualified or in pg_catalog. */
export function builtInName(node: unknown, key: string): string | null {
  const names = parts(node, key)
  return names.length === 1 || (names.length === 2 && names[0] === 'pg_catalog') ? (names.at(-1) ?? null) : null
}

export function columnOf(node: unknown, namespace: Namespace): ColumnReference | null {
  const names = parts(child(node, 'ColumnRef'), 'fields')
  const [name, qualifier = null, schema = null] = names.toReversed()
  return name && names.length <= 3 ? { namespace, schema, qualifier, name } : null
}

/** The values of a parameter, a constant or, where `isArray`, an ARRAY of them. Null for any other expression. */
export function operandsOf(node: unknown, isArray: boolean, casts: readonly string[] = []): Operand[] | null {
  const cast = child(node, 'TypeCast')
  if (cast) {
    const type = builtInName(cast.typeName, 'names')
    const isPlain = !child(cast.typeName, 'typmods') && list(cast.typeName, 'arrayBounds').length === Number(isArray)
    return type && isPlain ? operandsOf(cast.arg, isArray, [...casts, type]) : null
  }
  const array = child(node, 'A_ArrayExpr')
  if (array) return isArray ? allOperandsOf(list(array, 'elements'), casts) : null
  const parameter = child(node, 'ParamRef')
  if (parameter) return [{ parameter: Number(parameter.number), literal: null, casts, isArray }]

  const constant = child(node, 'A_Const')
  if (!constant) return null
  const operand = { parameter: null, casts, isArray }
  if (constant.isnull) return [{ ...operand, literal: null }]
  const number = constant.ival ? (child(constant.ival, 'ival') ?? 0) : text(constant.fval, 'fval')
  if (number !== null) return [{ ...operand, literal: String(number), casts: [...casts, 'int8'] }]
  const literal = constant.sval ? (text(constant.sval, 'sval') ?? '') : null
  // What a backslash means depends on standard_conforming_strings.
  return literal === null || literal.includes('\\') ? null : [{ ...operand, literal }]
}

export function allOperandsOf(nodes: readonly unknown[], casts: readonly string[] = []): Operand[] | null {
  const operands = nodes.map((node) => operandsOf(node, false, casts))
  return operands.includes(null) ? null : (operands as Operand[][]).flat()
}

/** Every node of a type, however deep, without those inside one. */
export function findAll(node: unknown, type: string): TreeNode[] {
  if (typeof node !== 'object' || node === null) return []
  const found = child(node, type)
  return found ? [found] : Object.values(node).flatMap((inner) => findAll(inner, type))
}

export function columnNamesIn(node: unknown): string[] {
  return findAll(node, 'ColumnRef').flatMap((column) => parts(column, 'fields').filter((name) => name !== null))
}

/** The conditions that AND joins. */
export function conjunctsOf(node: unknown): unknown[] {
  const junction = child(node, 'BoolExpr')
  return junction?.boolop === 'AND_EXPR' ? list(junction, 'args').flatMap(conjunctsOf) : [node]
}
