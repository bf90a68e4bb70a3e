import { displayName, keyOf, type Name } from '../sql/name.js'
import {
  ADVISORY_LOCKS,
  HARMLESS_IN_EXTENSIONS,
  HARMLESS_VOLATILE,
  PRIMARY_ONLY,
  PRIMARY_ONLY_WHEN_NAMED,
  STATISTICS_PREFIX,
} from './built-ins.js'
import type { Overrides } from './overrides.js'
import { toPrimary, type Verdict, weightiest } from './verdict.js'

export type Trait =
  'volatile' | 'compiled' | 'sets-state' | 'advisory-lock' | 'unlogged' | 'foreign' | 'sequence' | 'locks-rows'

/** A function or relation in the catalog that a name may mean, or that such an object reaches. */
export interface CatalogObject extends Name {
  readonly schema: string
  readonly traits: readonly Trait[]
  /** Whether the name means this very object. */
  readonly isNamed: boolean
}

/** A name that stands for this many objects, besides plain tables, is not followed any further. */
export const MAX_MEANINGS = 2000

const RELATION_OBJECTIONS: readonly (readonly [Trait, string])[] = [
  ['locks-rows', 'takes row locks'],
  ['unlogged', 'is unlogged'],
  ['foreign', 'is a foreign table'],
  ['sequence', 'is a sequence'],
]

/** The objection to running a statement with this name on a replica, if anything it may mean or reach has one. */
export function judgeName(name: Name, objects: readonly CatalogObject[], overrides: Overrides): Verdict | null {
  // Built-in operators are left out of the look-up, so for an operator nothing found is good news.
  if (objects.length === 0 && name.kind !== 'operator') {
    return overrides(name) ?? toPrimary('unknown-name', `${name.kind} ${displayName(name)} is not in the catalog`)
  }
  if (objects.filter(({ isNamed }) => isNamed).length >= MAX_MEANINGS)
    return toPrimary('unknown-name', `${displayName(name)} stands for too many objects, so give it a schema`)
  return weightiest(
    objects.map((object) => {
      const [overridden, own] = [overrides(object), whyNotReplica(object)]
      const objection = overridden === undefined || (overridden && own?.state) ? own : overridden
      if (!objection || object.isNamed) return objection
      return { ...objection, explanation: `${objection.explanation}, and ${displayName(name)} reaches it` }
    }),
  )
}

/** The names whose DDL could change the judgement of a name: itself, and the user's objects that it reaches. */
export function namesBehind(name: Name, objects: readonly CatalogObject[]): Name[] {
  const reached = new Map<string, Name>()
  for (const { kind, schema, name, isNamed } of objects) {
    if (isNamed || schema === 'pg_catalog') continue
    const key = keyOf({ kind, schema: null, name })
    // Namesakes in many schemas are watched as one name.
    reached.set(key, { kind, schema: reached.has(key) ? null : schema, name })
  }
  return [name, ...[...reached.keys()].sort().map((key) => reached.get(key) as Name)]
}

function whyNotReplica(object: CatalogObject): Verdict | null {
  const { name, traits } = object
  if (object.kind === 'relation') {
    const [trait, says] = RELATION_OBJECTIONS.find(([trait]) => traits.includes(trait)) ?? []
    return trait ? toPrimary('relation', `${displayName(object)} ${says}`, trait === 'locks-rows') : null
  }

  const isBuiltIn = object.schema === 'pg_catalog'
  const called = `${isBuiltIn ? name : displayName(object)}()`
  if (traits.includes('sets-state')) return { ...toPrimary('function', `${called} changes the session`), state: called }
  if (traits.includes('advisory-lock') || (isBuiltIn && ADVISORY_LOCKS.test(name)))
    return toPrimary('function', `${called} uses an advisory lock`)
  if (traits.includes('volatile')) {
    const isHarmless = isBuiltIn
      ? HARMLESS_VOLATILE.has(name)
      : traits.includes('compiled') && HARMLESS_IN_EXTENSIONS.has(name)
    return isHarmless ? null : toPrimary('function', `${called} is volatile`)
  }
  const isPrimaryOnly =
    isBuiltIn &&
    (PRIMARY_ONLY.has(name) ||
      name.startsWith(STATISTICS_PREFIX) ||
      (object.isNamed && PRIMARY_ONLY_WHEN_NAMED.has(name)))
  return isPrimaryOnly ? toPrimary('function', `${called} depends on the server that runs it`, false) : null
}
