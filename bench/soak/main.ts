import { setTimeout as pause } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { cleanUpOnSignals, startCluster } from '../../test/harness/cluster.js'
import { hasPgBouncer } from '../../test/harness/pgbouncer.js'
import { hasRedis } from '../../test/harness/redis.js'
import { startRelay } from '../../test/harness/relay.js'
import { until } from '../../test/harness/until.js'
import { seededRandom } from '../../test/support/random.js'
import { quantile } from '../statistics.js'
import { nodePostgres, postgresJs } from './clients.js'
import { createFaults } from './faults.js'
import { LAYOUTS } from './layouts.js'
import { schemaOf, startWorkload } from './workload.js'

// [DRIVER_PACKAGE=postgres3] npm run soak [-- --seconds 600 --seed 1 --layouts direct,names,pgbouncer,write_log --pg]
const HAS_PROGRAM = { pgbouncer: hasPgBouncer, write_log: hasRedis }
const available = Object.keys(LAYOUTS).filter((name) => HAS_PROGRAM[name] ?? true)
const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: '600' },
    seed: { type: 'string', default: '1' },
    pg: { type: 'boolean' },
    layouts: { type: 'string', default: available.join() },
  },
})
const [seconds, seed] = [Number(values.seconds), Number(values.seed)]
if (!(seconds > 0 && Number.isInteger(seed) && seed >= 0))
  throw new Error('--seconds takes a number above 0, and --seed a whole number')
const layouts = values.layouts.split(',')
if (!layouts.every((name) => available.includes(name))) throw new Error(`--layouts takes some of ${available}`)

/** How much the last third of the run may lie above the middle third. */
const ALLOWED_GROWTH = { heap: 5, sockets: 10, timers: 15 }

// Node parses the source maps at the first stack trace that needs them, which would count as 13 MB of growth.
process.setSourceMapsEnabled(false)
cleanUpOnSignals()
const settings = { synchronous_standby_names: 'any 1 (*)', recovery_target_timeline: 'latest' }
const cluster = await startCluster({ replicas: 2, schema: layouts.map(schemaOf).join(''), settings })
const relays = await Promise.all(cluster.servers.map(startRelay))
const faults = createFaults(cluster, relays, seededRandom(seed + 1_000_003))

// One client for each layout, all under the same faults.
const runs = await Promise.all(
  layouts.map(async (layout, index) => {
    const { primary, replicas, parts, options, elsewhere, redis } = await LAYOUTS[layout](
      relays,
      faults.names,
      values.pg,
    )
    if (redis) faults.addRedis(redis)
    const client = await (values.pg ? nodePostgres : postgresJs)(primary, replicas, options)
    return { layout, parts, client, workload: startWorkload(client, layout, seededRandom(seed + index), elsewhere) }
  }),
)
const findingsSoFar = () =>
  runs.flatMap(({ layout, workload }) => workload.findings.map((text) => `${layout}: ${text}`))
const total = (count: string) => [count, runs.reduce((sum, { workload }) => sum + workload.counts[count], 0)]
const usage: Record<string, number>[] = []
const start = performance.now()
const elapsed = () => (performance.now() - start) / 1000

while (elapsed() < seconds && findingsSoFar().length === 0) {
  const name = await faults.next()
  for (const {
    client: { resolver },
    workload,
  } of runs)
    await until(() => resolver.cluster.status().healthy, 30).catch(() =>
      workload.findings.push(`it did not recover: ${JSON.stringify(resolver.cluster.status().nodes)}`),
    )
  await pause(500)
  gc()
  const timers = process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length
  const sockets = relays.reduce((sum, relay) => sum + relay.connections(), 0)
  usage.push({ heap: Number((process.memoryUsage().heapUsed / 2 ** 20).toFixed(1)), sockets, timers })
  const counts = Object.fromEntries(Object.keys(runs[0].workload.counts).map(total))
  console.log(
    `${elapsed().toFixed(0).padStart(4)} s  ${name.padEnd(31)} ${JSON.stringify({ ...counts, ...usage.at(-1) })}`,
  )
}

await Promise.all(runs.map(({ workload }) => workload.stop()))
for (const { layout, workload, client, parts } of runs) {
  await workload.checkRows(faults.primary().admin)
  await client.end()
  await until(() => parts.every((part) => !part.connections?.()), 5).catch(() =>
    workload.findings.push('a socket outlived end()'),
  )
  await Promise.all(parts.map((part) => part.close()))
  console.log(`${layout}: ${JSON.stringify(workload.counts)}`)
}
const findings = findingsSoFar()
await until(() => relays.every((relay) => relay.connections() === 0), 5).catch(() =>
  findings.push('a socket outlived end()'),
)
const third = Math.ceil(usage.length / 3)
for (const [resource, allowed] of Object.entries(ALLOWED_GROWTH)) {
  // A leak raises the median. The peaks vary with what is in flight, and the troughs with how many pools a fault has closed.
  const median = (from: number) =>
    quantile(
      usage.slice(from, from + third).map((each) => each[resource]),
      0.5,
    )
  const growth = median(usage.length - third) - median(third)
  if (growth > allowed) findings.push(`${resource} grew by ${growth}`)
}
await Promise.all(relays.map((relay) => relay.close()))
await cluster.stop()

console.log(findings.length > 0 ? findings.join('\n') : `clean after ${usage.length} faults`)
process.exitCode = findings.length > 0 ? 1 : 0
