import { displayName, keyOf, type Name, truncateIdentifier } from './name.js'
import type { Shape } from './shape.js'

export { displayName, keyOf, type Name }

/** All that routing needs to know of a statement's syntax. */
export interface Facts {
  /** The construct that changes or locks rows, if there is one. */
  readonly write: string | null
  readonly names: readonly Name[]
  /** Present where a shape was asked for, and null where the parser cannot give one. */
  readonly shape?: Shape | null
}

export interface Parser {
  readonly name: string
  /** The largest text that the parser is given, so that one parse stays short. */
  readonly maxLength: number
  readonly maxDepth: number
  readonly maxStatements: number
  /** Null where the statement is not understood. Never throws. */
  parse(text: string, wantsShape?: boolean): Facts | null
  readonly tellsShapes: boolean
}

/** The CTEs that are visible at some point of a statement, innermost first. */
export type Ctes = { readonly name: string; readonly outer: Ctes } | null

/** Operators so common that routing does not look for a user's overload. */
const STANDARD_OPERATOR = /^(?:[-+*/%<>=]|<=|>=|<>|!=|\|\||[A-Za-z ]+)$/

export const isUnusualOperator = (name: string): boolean => !STANDARD_OPERATOR.test(name)

/** Gathers facts during a walk. The walk is a loop over `pending`, since a tree can be deeper than the stack. */
export class FactCollector {
  write: string | null = null
  private readonly names = new Map<string, Name>()
  private readonly pending: [node: object, ctes: Ctes][] = []

  /** Calls `visit` on every object in the tree. A `visit` that returns false has queued the node's children itself. */
  walk(root: unknown, visit: (node: Record<string, unknown>, ctes: Ctes) => boolean): Facts {
    this.descend(root, null)
    for (let next = this.pending.pop(); next; next = this.pending.pop()) {
      const [node, ctes] = next
      if (!Array.isArray(node) && !visit(node as Record<string, unknown>, ctes)) continue
      for (const child of Object.values(node)) this.descend(child, ctes)
    }
    return { write: this.write, names: [...this.names.values()] }
  }

  descend(node: unknown, ctes: Ctes): void {
    if (typeof node === 'object' && node !== null) this.pending.push([node, ctes])
  }

  /** Walks the bodies of a WITH clause, and returns what the rest of the statement sees. */
  bind(bindings: readonly { name: string; body: unknown }[], isRecursive: boolean, outer: Ctes): Ctes {
    let visible = outer
    for (const { name, body } of bindings) {
      if (!isRecursive) this.descend(body, visible)
      visible = { name, outer: visible }
    }
    if (isRecursive) for (const { body } of bindings) this.descend(body, visible)
    return visible
  }

  relation(schema: string | null, name: string, ctes: Ctes): void {
    if (schema === null) for (let cte = ctes; cte; cte = cte.outer) if (cte.name === name) return
    this.add({ kind: 'relation', schema, name })
  }

  function(schema: string | null, name: string): void {
    this.add({ kind: 'function', schema, name })
  }

  operator(name: string): void {
    if (isUnusualOperator(name)) this.add({ kind: 'operator', schema: null, name })
  }

  private add({ kind, schema, name: written }: Name): void {
    const name = { kind, schema: schema && truncateIdentifier(schema), name: truncateIdentifier(written) }
    this.names.set(keyOf(name), name)
  }
}
