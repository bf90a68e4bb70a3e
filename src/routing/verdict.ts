import type { Reason } from '../base/telemetry/reasons.js'
import type { Facts } from '../sql/facts.js'
import type { Outline } from '../sql/outline.js'

export type { Reason }

/** Where a statement may run, and why. */
export interface Verdict {
  readonly target: 'primary' | 'replica'
  readonly reason: Reason
  readonly explanation: string
  /**
   * Whether the statement may change data. Such a statement runs at most once on a writable server, and later reads wait
   * for it. If its target is a replica, that must be a real standby, which refuses writes.
   */
  readonly mayWrite: boolean
  /** A function in the statement that changes the session's settings. */
  readonly state?: string | undefined
}

/** What the user has said of a statement, through `classify` or a comment. */
export interface Overrule {
  readonly target: 'primary' | 'replica'
  readonly reason: 'classify' | 'hint'
}

export function toPrimary(reason: Reason, explanation: string, mayWrite = true): Verdict {
  return { target: 'primary', reason, explanation, mayWrite }
}

export const READ: Verdict = { target: 'replica', reason: 'read', explanation: 'a read', mayWrite: false }

export function overruleOf(outline: Outline, classified: unknown): Overrule | null {
  if (classified === 'read' || classified === 'write')
    return { target: classified === 'read' ? 'replica' : 'primary', reason: 'classify' }
  // A comment on one of several statements cannot vouch for the others.
  const isHinted = outline.hint === 'primary' || (outline.hint === 'replica' && outline.isSingle)
  return isHinted && outline.hint ? { target: outline.hint, reason: 'hint' } : null
}

function overruled({ target, reason }: Overrule, mayWrite: boolean): Verdict {
  const explanation = reason === 'hint' ? `the comment "route: ${target}"` : 'the classify option'
  return { target, reason, explanation, mayWrite }
}

/** The verdict where the outline settles it, and null where a parser is needed. */
export function judgeOutline(outline: Outline, overrule: Overrule | null): Verdict | null {
  const { kind, decidedBy, effects } = outline
  if (kind === 'write') return toPrimary('write', `${decidedBy} needs the primary`)
  if (effects?.state || effects?.localFlags.length)
    return toPrimary('function', `${effects.state ?? 'set_config()'} changes the session`)
  if (effects?.temporary.length) return toPrimary('write', 'it creates a temporary table')
  if (overrule && (overrule.target === 'primary' || kind === 'opaque')) return overruled(overrule, true)
  if (kind === 'read') return null
  if (outline.isAmbiguous)
    return toPrimary('not-understood', 'where its strings end depends on standard_conforming_strings')
  return decidedBy === 'UNKNOWN'
    ? toPrimary('not-understood', 'the statement was not understood')
    : toPrimary('write', `${decidedBy} may write`)
}

/** The verdict where the syntax settles it, and null where the catalog is needed. */
export function judgeSyntax(
  facts: Facts | 'too-large' | 'not-understood',
  overrule: Overrule | null,
  parser: string,
): Verdict | null {
  if (typeof facts !== 'string' && facts.write) return toPrimary('write', `it contains ${facts.write}`)
  if (overrule) return overruled(overrule, typeof facts === 'string')
  if (facts === 'too-large') return toPrimary(facts, `the statement is too large for ${parser}`)
  return facts === 'not-understood' ? toPrimary(facts, `the statement was not understood by ${parser}`) : null
}

/** The weightiest of the objections to a replica: one that changes the session, then one that may write. */
export function weightiest(objections: Iterable<Verdict | null>): Verdict | null {
  const weight = (verdict: Verdict | null): number =>
    verdict ? 1 + Number(verdict.mayWrite) + Number(Boolean(verdict.state)) : 0
  let found: Verdict | null = null
  for (const objection of objections) if (weight(objection) > weight(found)) found = objection
  return found
}
