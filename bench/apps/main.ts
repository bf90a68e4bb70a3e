import { parseArgs } from 'node:util'
import { cleanUpOnSignals } from '../../test/harness/cluster.js'
import { parseServer } from './parse-server.js'
import { payload } from './payload.js'
import { postgraphile } from './postgraphile.js'
import { measure } from './run.js'
import { strapi } from './strapi.js'

const APPLICATIONS = { postgraphile, 'parse-server': parseServer, strapi, payload }

const USAGE = `Usage: node --import tsx bench/apps/main.ts [${Object.keys(APPLICATIONS).join('] [')}]
  --seconds 30      how long each run lasts
  --processes 1,2   a run under the preload for each of these numbers of processes
  --visitors 8      logged-in visitors
  --rate 20         their steps a second, in all
  --lag 100         the replica's delay, in milliseconds
  --options JSON    the resolver's options, in place of write_log and transactions: 'split'
  --verbose         also print the reads that stayed on the primary, and the processes' output
First run npm run build, and npm ci in bench/apps and in bench/apps/postgraphile. Payload needs Node 22.
It exits with 1 on a wrong answer or a missed goal.`

const text = (value: string) => ({ type: 'string', default: value }) as const
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: text('30'),
    processes: text('1,2'),
    visitors: text('8'),
    rate: text('20'),
    lag: text('100'),
    options: { type: 'string' },
    verbose: { type: 'boolean' },
    help: { type: 'boolean' },
  },
})
const plan = {
  seconds: Number(values.seconds),
  processes: values.processes.split(',').filter(Boolean).map(Number),
  visitors: Number(values.visitors),
  rate: Number(values.rate),
  lag: Number(values.lag),
  options: values.options && JSON.parse(values.options),
}
const isValid = [plan.seconds, plan.visitors, plan.rate, plan.lag + 1, ...plan.processes].every((value) => value > 0)
if (values.help || !isValid || positionals.some((name) => !(name in APPLICATIONS))) {
  console.log(USAGE)
  process.exit(values.help ? 0 : 2)
}

cleanUpOnSignals()
const printRow = (...cells: unknown[]) => console.log(`| ${cells.join(' | ')} |`)
const HEADINGS = [
  'application',
  'driver',
  'requests',
  'stale',
  'differing',
  'failed',
  'reads',
  'on the replica',
  "primary's CPU",
]
printRow(...HEADINGS)
printRow(...HEADINGS.map(() => '---'))

for (const name of positionals.length > 0 ? positionals : Object.keys(APPLICATIONS)) {
  const application = APPLICATIONS[name]
  let controlCpu: number | undefined
  for await (const figures of measure(application, plan)) {
    const { processes, requests, stale, differing, failures, primaryCpuSeconds: cpu } = figures
    const reads = figures.primaryReads + figures.replicaReads
    const share = figures.replicaReads / reads
    controlCpu ??= cpu
    const driver = processes ? `preload, ${processes} process${processes > 1 ? 'es' : ''}` : 'bare'
    const cpuText = `${cpu.toFixed(2)} s (${Math.round((100 * cpu) / controlCpu)}%)`
    printRow(name, driver, requests, stale, differing, failures.length, reads, `${Math.round(100 * share)}%`, cpuText)

    for (const failure of new Set(failures)) console.error(`  failed: ${failure}`)
    if (values.verbose && processes > 0) {
      for (const { calls, query } of figures.onPrimary.slice(0, 12))
        console.error(`  ${calls}: ${query.replace(/\s+/g, ' ').slice(0, 160)}`)
      console.error(figures.output)
    }
    const missesGoal = processes > 0 && !plan.options && !(share >= (application.goal ?? 0))
    if (stale + differing + failures.length > 0 || missesGoal) process.exitCode = 1
  }
}
