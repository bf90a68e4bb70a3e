import { cleanUpOnSignals } from '../test/harness/cluster.js'
import { endAll } from './setting.js'
import { SUITES } from './suites.js'

cleanUpOnSignals()
const name = process.argv[2]
const measures = await import(`./measures/${SUITES[name].file}.js`)
try {
  for await (const row of measures[name]()) process.send(row)
} finally {
  await endAll()
}
