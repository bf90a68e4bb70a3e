import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { parseArgs } from 'node:util'
import { cleanUpOnSignals, prepareTemplate } from '../test/harness/cluster.js'
import { writeReport } from './report.js'
import type { Row } from './rows.js'
import { SUITES } from './suites.js'

const USAGE = `npm run bench -- [suite...] [--rounds <factor>] [--driver postgres3|postgres|pg] [--print]
The suites are ${Object.keys(SUITES).join(', ')}.
BENCH_OTHER=<a built checkout> measures that build too, in the suites that compare with the bare driver.`

function refuse(problem: string): never {
  console.error(`${problem}\n${USAGE}`)
  process.exit(2)
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string', default: '1' }, driver: { type: 'string' }, print: { type: 'boolean' } },
})
const names = positionals.length > 0 ? positionals : Object.keys(SUITES)
const other = process.env.BENCH_OTHER && resolve(process.env.BENCH_OTHER)
for (const name of names) if (!Object.hasOwn(SUITES, name)) refuse(`There is no suite ${name}.`)
if (!(Number(values.rounds) > 0)) refuse('--rounds takes a number above 0.')
if (values.driver && !SUITES.reads.drivers.includes(values.driver)) refuse(`There is no driver ${values.driver}.`)
if (other && !existsSync(`${other}/dist/index.js`)) refuse('BENCH_OTHER has no dist/index.js.')

/** The page gets only whole tables, of this build alone, from the full number of rounds. */
const isReported = !values.print && !values.driver && !other && Number(values.rounds) >= 1
const [, core] = /(\d+)\s*$/.exec(String(spawnSync('taskset', ['-pc', String(process.pid)]).stdout)) ?? []

cleanUpOnSignals()
const template = await prepareTemplate()

/** Resolves to whether the suite ran to its end. */
async function runSuite(name: string, driver: string, rows: Row[]) {
  const node = [process.execPath, ...process.execArgv, '--import', './bench/choose-driver.mjs']
  const [command, ...args] = SUITES[name].isPinned && core ? ['taskset', '-c', core, ...node] : node
  const env = {
    ...process.env,
    BENCH_DRIVER: driver,
    BENCH_ROUNDS: values.rounds,
    BENCH_OTHER: other ?? '',
    DRIVER_PACKAGE: driver === 'pg' ? 'postgres' : driver,
    CLUSTER_TEMPLATE: template.primary.folder,
  }
  const child = spawn(command, [...args, 'bench/run-suite.ts', name], { env, stdio: [0, 1, 2, 'ipc'] })
  child.on('message', (row: Row) => {
    rows.push(row)
    const cells = Object.entries(row.cells).filter(([, text]) => text !== '')
    console.log(`  ${cells.map(([column, text], index) => (index ? `${column}: ${text}` : text)).join(' | ')}`)
  })
  return (await once(child, 'close'))[0] === 0
}

for (const name of names) {
  console.log(name)
  const [rows, start] = [[], performance.now()]
  let isWhole = true
  for (const driver of SUITES[name].drivers ?? ['postgres'])
    if (driver === (values.driver ?? driver) && !(await runSuite(name, driver, rows))) isWhole = false
  if (!isWhole) process.exitCode = 1
  else if (isReported) writeReport(name, rows, template.primary.folder)
  const outcome = isWhole ? (isReported ? 'is in docs/benchmarks.md' : 'ended') : 'FAILED'
  console.log(`${name} ${outcome} after ${((performance.now() - start) / 1000).toFixed(0)} s\n`)
}
await template.stop()
