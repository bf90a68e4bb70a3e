/**
 * Shows that the property test can fail: it breaks one rule at a time in a copy of the source, and runs the test until a
 * read is wrong. node --import tsx test/footprint/property/mutations.ts [seconds for each] [pattern for the rules]
 */
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { cleanUpOnSignals, startCluster } from '../../harness/cluster.js'
import { checkSchema, emptyTally } from './run.js'

/** A rule, its file, the text that upholds it, and a text that does not. */
const MUTATIONS = [
  ['an outer join keeps rows', 'sql/libpg-shape.ts', 'keepsRight ? left : NO_FROM', 'left'],
  ['OR is not AND', 'sql/libpg-nodes.ts', "junction?.boolop === 'AND_EXPR'", 'junction'],
  ['renamed columns', 'sql/libpg-shape.ts', "child(range.alias, 'colnames') ? null : relation", 'relation'],
  ['a changed key', 'consistency/footprint/written-columns.ts', '!write.sets.includes(column)', 'true'],
  ["a trigger's assignments", 'consistency/footprint/written-columns.ts', '!assigned.includes(column)', 'true'],
  [
    "an upsert's other row",
    'consistency/footprint/written-columns.ts',
    '!isUpsert || write.conflictColumns',
    'true || write.conflictColumns',
  ],
  ['cascades', 'consistency/footprint/reach.ts', 'of relation.cascades', 'of []'],
  ['views', 'consistency/footprint/reach.ts', '...relation.viewReaches, ', ''],
  ['policies', 'consistency/footprint/reach.ts', ', ...relation.policiesReach', ''],
  ['functions that use tables', 'consistency/footprint/reach.ts', 'if (definition.mayTouchTables)', 'if (false)'],
  [
    'partitions',
    'routing/catalog/read-definitions.ts',
    "roots: parts('root')",
    "roots: traits.has('parent') ? ['parent'] : parts('root')",
  ],
  ['spellings of a number', 'consistency/footprint/keys.ts', 'INTEGER.test(value) ? value : undefined', 'value'],
  ['padding', 'consistency/footprint/keys.ts', 'value.trimEnd()', 'value'],
  ['a restated key', 'consistency/footprint/changes.ts', 'ifRestated && isRestated', 'ifRestated'],
  [
    'a lock in an open transaction',
    'consistency/footprint/footprint.ts',
    'footprint === NOTHING ? NOTHING',
    'true ? NOTHING',
  ],
  [
    'a list by another column',
    'consistency/footprint/table-writes.ts',
    'if (links === undefined) continue',
    'if (links === undefined) return null',
  ],
  ['a result in batches', 'consistency/footprint/footprints.ts', '!query.hasCallbacks && !query.delivered', 'true'],
  ["a stock trigger's column", 'consistency/footprint/reach.ts', 'trigger.keeps !== null', 'false'],
  ['DDL through sql.primary', 'consistency/footprint/pending-writes.ts', 'if (changes.mayRunDdl)', 'if (false)'],
  [
    "a transaction's earlier statements",
    'consistency/footprint/footprint.ts',
    'let { statements } = left',
    'let statements = null',
  ],
]

const [seconds = '600', only = ''] = process.argv.slice(2)
cleanUpOnSignals()
const cluster = await startCluster({ replicas: 1 })
symlinkSync(resolve('node_modules'), join(cluster.root, 'node_modules'))
cpSync('package.json', join(cluster.root, 'package.json'))

for (const [index, [rule, file, right, wrong]] of MUTATIONS.entries()) {
  if (!new RegExp(only).test(rule)) continue
  const folder = join(cluster.root, `src${index}`)
  cpSync('src', folder, { recursive: true })
  const source = readFileSync(join(folder, file), 'utf8')
  if (!source.includes(right)) throw new Error(`${file} lacks the text for "${rule}"`)
  writeFileSync(join(folder, file), source.replace(right, wrong))

  const { default: postgres } = await import(join(folder, 'index.ts'))
  const tally = emptyTally()
  const endAt = performance.now() + Number(seconds) * 1000
  for (let seed = 1; tally.wrong.length === 0 && performance.now() < endAt; seed++)
    await checkSchema(postgres, cluster, seed, 15, tally)
  console.log(`${rule}: ${tally.wrong.length > 0 ? 'caught' : 'NOT CAUGHT'} within ${tally.reads} reads`)
  if (tally.wrong.length === 0) process.exitCode = 1
}
await cluster.stop()
