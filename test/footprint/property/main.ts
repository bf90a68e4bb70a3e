/** A long run: node --import tsx test/footprint/property/main.ts [minutes] [first seed] [parser] */
import { inspect } from 'node:util'
import postgres from '../../../src/index.js'
import { cleanUpOnSignals, startCluster } from '../../harness/cluster.js'
import { checkSchema, emptyTally } from './run.js'

const [minutes = '20', firstSeed = '1000', parser = 'auto'] = process.argv.slice(2)
const endAt = performance.now() + Number(minutes) * 60_000
const tally = emptyTally()

cleanUpOnSignals()
const cluster = await startCluster({ replicas: 1 })
for (let seed = Number(firstSeed); performance.now() < endAt && tally.wrong.length === 0; seed++)
  await checkSchema(postgres, cluster, seed, 60, tally, { parser })
await cluster.stop()
console.log(inspect({ ...tally, wrong: tally.wrong.slice(0, 3) }, { depth: null }))
process.exitCode = Number(tally.wrong.length > 0)
