import { keepingAlive } from '../../base/time.js'
import { isMissing, type MissingMetadata } from '../../routing/missing-metadata.js'
import type { Statement } from '../../routing/statement-cache.js'
import { chosenReasonOf, footprintByOutline } from './footprints.js'
import type { Plan } from './plan.js'
import { MAX_ROUNDS, type Plans } from './plans.js'

/** A statement's footprint without its values. */
export interface FootprintSummary {
  /** The tables that it reads or, if it is a write, may change, with the columns that may narrow each to some rows. */
  tables: { name: string; keys: string[] }[]
  /** Why it counts as every table instead, if it does. */
  everything: string | null
}

export async function summarizeFootprint(
  statement: Statement,
  isWrite: boolean,
  plans: Plans,
): Promise<FootprintSummary> {
  const settled = isWrite ? footprintByOutline(statement) : null
  if (settled) return { tables: [], everything: settled.unknown ?? settled.coordination ?? null }
  const chosen = isWrite ? chosenReasonOf(statement) : null
  if (chosen) return { tables: [], everything: chosen }
  const planOf = (): Plan | MissingMetadata => (isWrite ? plans.ofWrite(statement.text) : plans.ofRead(statement))
  await keepingAlive(plans.whenReady())
  let plan = planOf()
  for (let round = 0; isMissing(plan) && round < MAX_ROUNDS; round++) {
    await keepingAlive(plans.learn(plan))
    plan = planOf()
  }
  if (isMissing(plan)) return { tables: [], everything: 'the catalog could not be read' }
  const everything = plan.coordination ?? plan.unknown
  if (everything !== null) return { tables: [], everything }
  const tables = plan.uses.flatMap(({ roots, sources, defaulted }) => {
    const keys = [...new Set([...sources, ...defaulted].flatMap(({ column }) => column ?? []))]
    return roots.map((name) => ({ name, keys }))
  })
  return { tables, everything }
}
