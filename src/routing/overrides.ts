import type { NamePattern } from '../base/options/types.js'
import { displayName, type Name } from '../sql/facts.js'
import { ADVISORY_LOCKS } from './built-ins.js'
import { toPrimary, type Verdict } from './verdict.js'

type Matcher = (name: Pick<Name, 'schema' | 'name'>) => boolean

export interface OverrideOptions {
  readonly read_functions: readonly NamePattern[]
  readonly write_functions: readonly NamePattern[]
  readonly primary_tables: readonly NamePattern[]
}

/** An objection, null for none, or undefined where the user's lists say nothing of the name. */
export type Overrides = (name: Name) => Verdict | null | undefined

export function createOverrides(options: OverrideOptions): Overrides {
  const isRead = matcher(options.read_functions)
  const isWrite = matcher(options.write_functions)
  const isPrimaryTable = matcher(options.primary_tables)
  return (name) => {
    if (name.kind === 'relation') {
      return isPrimaryTable(name)
        ? toPrimary('relation', `${displayName(name)} is in primary_tables`, false)
        : undefined
    }
    if (isWrite(name)) return toPrimary('function', `${displayName(name)}() is in write_functions`)
    return isRead(name) && !ADVISORY_LOCKS.test(name.name) ? null : undefined
  }
}

/** Each pattern is tried on the bare name and on `schema.name`. A string also matches as the server would fold it. */
function matcher(patterns: readonly NamePattern[]): Matcher {
  const strings = new Set(
    patterns.flatMap((pattern) =>
      typeof pattern === 'string' ? [pattern.replaceAll('"', ''), pattern.toLowerCase()] : [],
    ),
  )
  const expressions = patterns.filter((pattern) => typeof pattern !== 'string')
  // `search` ignores the position that a global expression keeps between calls.
  const matches = (text: string): boolean =>
    strings.has(text) || expressions.some((expression) => text.search(expression) >= 0)
  return (name) => matches(name.name) || matches(displayName(name))
}
