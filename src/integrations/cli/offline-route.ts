import type { Route } from '../../client/types.js'
import { judgeOutline, judgeSyntax, overruleOf } from '../../routing/verdict.js'
import { displayName } from '../../sql/facts.js'
import { outlineOf } from '../../sql/outline.js'
import { examine, loadParser } from '../../sql/parsers.js'

/** The verdict as far as syntax goes, for when there is no catalog to ask. */
export async function routeOffline(text: string): Promise<Route> {
  const outline = outlineOf(text)
  const overrule = overruleOf(outline, undefined)
  const parser = await loadParser('auto')
  const facts = examine(outline, parser)
  const verdict = judgeOutline(outline, overrule) ?? judgeSyntax(facts, overrule, parser.name)
  if (verdict) return { target: verdict.target, reason: verdict.explanation }
  const names = typeof facts === 'string' ? [] : facts.names.map(displayName).sort()
  return {
    target: 'replica',
    reason:
      names.length > 0 ? `a read by its syntax; give a URL to check ${names.join(', ')} in the catalog` : 'a read',
  }
}
