/**
 * A long run of the property test:
 *   node --import tsx test/footprint/property/main.ts [--minutes 20] [--driver 4|3|pg] [--seed 1000] [--parser auto]
 * `--scenario` takes a pattern for the names in scenarios.ts, and `--checkout` the folder of another version to test.
 */
import { register } from 'node:module'
import { resolve } from 'node:path'
import { inspect, parseArgs } from 'node:util'

const text = (fallback: string) => ({ type: 'string', default: fallback }) as const
const { values: flags } = parseArgs({
  options: {
    minutes: text('20'),
    driver: text('4'),
    seed: text('1000'),
    parser: text('auto'),
    scenario: text(''),
    checkout: text('.'),
  },
})

if (flags.driver === '3') {
  const hook = "export const resolve = (name, context, next) => next(name === 'postgres' ? 'postgres3' : name, context)"
  register(`data:text/javascript,${encodeURIComponent(hook)}`)
}
const { default: postgres } = await import(
  resolve(flags.checkout, flags.driver === 'pg' ? 'test/pg/shim/index.ts' : 'src/index.ts')
)
const { cleanUpOnSignals, startCluster } = await import('../../harness/cluster.js')
const { checkSchema, emptyTally } = await import('./run.js')

const endAt = performance.now() + Number(flags.minutes) * 60_000
const tally = emptyTally()
const scenarios = flags.scenario ? new RegExp(flags.scenario) : undefined

cleanUpOnSignals()
const cluster = await startCluster({ replicas: 1 })
for (let seed = Number(flags.seed); performance.now() < endAt && tally.wrong.length === 0; seed++)
  await checkSchema(postgres, cluster, seed, 40, tally, { parser: flags.parser, scenarios })
await cluster.stop()
console.log(inspect({ ...tally, wrong: tally.wrong.slice(0, 3) }, { depth: null }))
process.exitCode = Number(tally.wrong.length > 0)
