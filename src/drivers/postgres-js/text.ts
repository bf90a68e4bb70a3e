import { installationOf } from './installation.js'
import type { Query, QueryClass, Settings } from './internals.js'
import type { DriverTarget } from './target.js'

/** Whether a template's text is the same on every call: no argument is a fragment or a helper. */
export function isStatic(query: Query, settings: Settings): boolean {
  const { Query, Builder, Identifier } = installationOf(settings)
  for (const arg of query.args) {
    if (typeof arg !== 'object' || arg === null) continue
    if (arg instanceof Query || arg instanceof Builder || arg instanceof Identifier || isFragmentList(arg, Query))
      return false
  }
  return true
}

/**
 * A query's text, with the statements of a batch joined. Where `isEnough` accepts a template's literal parts,
 * its helpers are not expanded: a bulk insert is then built once, by the driver.
 */
export function textOf(query: Query, settings: Settings, isEnough: (skeleton: string) => boolean): string {
  if (query.parts) return query.parts.map((part) => textOf(part, settings, isEnough)).join('\n;')
  const skeleton = query.tagged && !hasFragments(query, settings) ? query.strings.join('$0') : null
  return skeleton !== null && isEnough(skeleton) ? skeleton : render(query, settings).text
}

/** The value of `$position`, where it can be told. */
export function parameterOf(query: Query, settings: Settings, position: number): unknown {
  try {
    return query.parts ? undefined : render(query, settings).values[position - 1]
  } catch {
    return undefined
  }
}

/** Whether other queries are spliced in, which can add any SQL at all. Helpers add only names and values. */
function hasFragments(query: Query, settings: Settings): boolean {
  const { Query } = installationOf(settings)
  return query.args.some((arg) => arg instanceof Query || isFragmentList(arg, Query))
}

/** The text that the server will get, and the values of its parameters. Throws where the driver would. */
function render(query: Query, settings: Settings): { text: string; values: readonly unknown[] } {
  if (!query.tagged) return { text: String(query.strings[0]), values: query.args }
  if ('build' in query) return { text: query.text ?? '', values: query.built?.values ?? [] }
  const values: unknown[] = []
  return { text: renderVersion3(query, values, [], settings), values }
}

function isFragmentList(value: unknown, Query: QueryClass): value is Query[] {
  return Array.isArray(value) && value[0] instanceof Query
}

// Version 3 builds the text only once a connection has the query, with a function that it does not export.
export function renderVersion3(query: Query, values: unknown[], types: unknown[], settings: Settings): string {
  const { Query, Builder, Identifier } = installationOf(settings)
  let text = query.strings[0] ?? ''
  for (let index = 1; index < query.strings.length; index++) {
    const arg = query.args[index - 1]
    if (arg instanceof Builder) text += arg.build(text, values, types, settings)
    else if (arg instanceof Query) text += renderVersion3(arg, values, types, settings)
    else if (arg instanceof Identifier) text += arg.value
    else if (isFragmentList(arg, Query))
      text += arg.map((part) => ` ${renderVersion3(part, values, types, settings)}`).join('')
    else {
      values.push(arg)
      text += `$${types.push(0)}`
    }
    text += query.strings[index]
  }
  return text
}

/** Version 4 puts the ids of types given by name into a query as it builds it, and each pool looks up its own. */
export function buildFor(query: Query, target: DriverTarget): void {
  for (const part of query.parts ?? [query]) {
    const { handler, built } = part
    Object.assign(part, { built: null, handler: target.handler })
    try {
      const rebuilt = part.build?.() as { oids: unknown }
      // The text and the values may have been judged already, and their arguments changed since.
      if (built) part.built = { ...built, oids: rebuilt.oids } as typeof built
    } catch {
      // The pool builds it again, and rejects it with the same error.
    }
    part.handler = handler
  }
}

/** Whether the driver will be able to build a query. */
export function isBuildable(query: Query, settings: Settings): boolean {
  try {
    const hasStandIn = (settings.transform as { undefined?: unknown }).undefined !== undefined
    return hasStandIn || !render(query, settings).values.includes(undefined)
  } catch {
    return false
  }
}
