/**
 * What a fleet of processes costs the primary, beside the bare driver and an unchecked split. Linux only. Build first, then:
 *   node --import tsx bench/fleet/main.ts [--only mixes|idle] [--seconds 30] [--warm-up 12] [--drivers 4,pg]
 *     [--mixes writes-20,writes-5,forum] [--processes 1,12] [--rate 600] [--lag 100] [--tables 50,5000,50000] [--profile yes]
 *     [--max-wait 0.15]
 */
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { cpus } from 'node:os'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { type Cluster, cleanUpOnSignals, startCluster } from '../../test/harness/cluster.js'
import type { Server } from '../../test/harness/server.js'
import { quantile } from '../statistics.js'
import type { Job, Report } from './worker.js'
import { TABLES_PER_SCHEMA, WORKLOADS } from './workloads.js'

const IDLE_RATE = 10
/** The milliseconds for which a fleet runs flat out before it is measured, for each of its processes. */
const COMPILER_WARM_UP = 3000

const DEFAULTS = {
  only: '',
  seconds: '30',
  // Long enough for the logins, the first look-ups and the first check of the catalog.
  'warm-up': '12',
  drivers: '4,pg',
  mixes: 'writes-20,writes-5,forum',
  processes: '1,12',
  rate: '600',
  lag: '100',
  tables: '50,5000,50000',
  profile: '',
  'max-wait': '',
}
const { values: flags } = parseArgs({
  options: Object.fromEntries(
    Object.entries(DEFAULTS).map(([name, value]) => [name, { type: 'string', default: value }]),
  ),
}) as { values: typeof DEFAULTS }

const LAG = Number(flags.lag)

/** The milliseconds of CPU that a server has used, those of backends that have ended included. */
function cpuOf(server: Server) {
  const [postmaster] = readFileSync(join(server.folder, 'postmaster.pid'), 'utf8').split('\n')
  const fields = (path: string) => {
    try {
      return readFileSync(`/proc/${path}`, 'utf8').trim().split(' ')
    } catch {
      return []
    }
  }
  const living = [postmaster, ...fields(`${postmaster}/task/${postmaster}/children`)]
  const [endedUser, endedSystem] = fields(`${postmaster}/stat`).slice(15, 17).map(Number)
  return living.reduce(
    (sum, id) => sum + Number(fields(`${id}/schedstat`)[0] ?? 0) / 1e6,
    10 * (endedUser + endedSystem),
  )
}

const idleTime = () => cpus().reduce((sum, { times }) => sum + times.idle, 0)

/** Needs PostgreSQL 14. */
const loginsTo = async ({ admin }: Server) =>
  (await admin`select sessions::int from pg_stat_database where datname = current_database()`)[0].sessions

async function startFleet(driver: string, size: number) {
  const execArgv = ['--import', 'tsx', '--import', fileURLToPath(new URL('../choose-driver.mjs', import.meta.url))]
  const env = { ...process.env, DRIVER_PACKAGE: driver === '3' ? 'postgres3' : 'postgres' }
  const workers = Array.from({ length: size }, () =>
    fork(new URL('worker.ts', import.meta.url), [driver], { execArgv, env }),
  )
  for (const worker of workers) worker.on('exit', (code) => code && process.exit(code))
  await Promise.all(workers.map((worker) => once(worker, 'message')))
  return workers
}

async function load(cluster: Cluster, workload: string) {
  const [primary, replica] = cluster.servers
  await replica.delayReplay(0)
  await primary.admin.unsafe(`set local client_min_messages = error; drop schema public cascade;
    create schema public authorization app; set local role app; ${WORKLOADS[workload].schema}`)
  await primary.admin`checkpoint`
  await cluster.caughtUp()
  await replica.delayReplay(LAG)
  const addresses = { primary: { url: primary.url, port: primary.port }, replica: { url: replica.url } }
  return { ...addresses, workload, lag: LAG, maxWait: flags['max-wait'] ? Number(flags['max-wait']) : undefined }
}

/** At a fleet's low rate for each process, V8 would go on compiling for minutes, on the cores that the servers need. */
async function warmCompilers(cluster: Cluster, workers, workload: string, contender: Job['contender']) {
  const job = { ...(await load(cluster, workload)), contender, processes: workers.length, rate: null }
  const countUntil = Date.now() + workers.length * COMPILER_WARM_UP
  for (const [index, worker] of workers.entries()) worker.send({ ...job, index, countFrom: countUntil, countUntil })
  await Promise.all(workers.map((worker) => once(worker, 'message')))
}

async function measure(cluster: Cluster, workers, workload: string, contender: Job['contender'], rate: number) {
  const { primary } = cluster
  const loaded = await load(cluster, workload)
  // With thousands of tables the first look-ups take longer, and so does the interval before the first check.
  const warmUp = Number(flags['warm-up']) * (workload === 'tenant' ? 2000 : 1000)
  const countFrom = Date.now() + warmUp
  const countUntil = countFrom + Number(flags.seconds) * 1000
  const job = { ...loaded, contender, processes: workers.length, countFrom, countUntil }
  const cpuAt = (time: number) => pause(time - Date.now()).then(() => cluster.servers.map(cpuOf))
  const atStart = cpuOf(primary)
  const answers = workers.map((worker, index) => {
    worker.send({ ...job, index, rate: rate / workers.length, isProfiled: flags.profile !== '' })
    return once(worker, 'message').then(([report]) => report as Report)
  })
  const atBothEnds = <T>(read: () => T) =>
    Promise.all([countFrom, countUntil].map((time) => pause(time - Date.now()).then(read)))
  const [idleTimes, logins] = [atBothEnds(idleTime), flags.profile ? atBothEnds(() => loginsTo(primary)) : null]
  const [before, after, ...reports] = await Promise.all([cpuAt(countFrom), cpuAt(countUntil), ...answers])
  const [idleBefore, idleAfter] = await idleTimes
  const sum = (field: string) => reports.reduce((total, report) => total + report[field], 0)
  const [primaryCpu, replicaCpu] = after.map((cpu, at) => (cpu - before[at]) / Number(flags.seconds))
  // Work that falls outside the window is not counted, which would flatter a contender that cannot keep up.
  const pace = sum('finished') / (rate * Number(flags.seconds))
  if (Math.abs(pace - 1) > 0.05)
    console.log(`Void: ${contender} ran ${percent(pace)} of its operations in time, so the machine is overloaded.`)
  const p99Of = (field: string) =>
    quantile(
      reports.flatMap((report) => report[field]),
      0.99,
    )
  const [loginsBefore, loginsAfter] = (await logins) ?? []
  if (logins) console.log(`Profile: ${contender} logged in to the primary ${loginsAfter - loginsBefore} times.`)
  if (flags.profile && contender === 'resolver')
    console.log(
      `Profile: ${((100 * sum('waited')) / sum('reads')).toFixed(1)}% of reads waited for a write or fell back for one. The p99 of the rest is ${p99Of('unwaitedTimes').toFixed(1)} ms.`,
    )
  return {
    primaryCpu,
    replicaCpu,
    warmUpCpu: before[0] - atStart,
    p99: p99Of('unrelatedTimes'),
    busy: 1 - (idleAfter - idleBefore) / (cpus().length * 1000 * Number(flags.seconds)),
    stale: sum('stale'),
    offloaded: sum('offloaded') / sum('reads'),
  }
}

const percent = (share: number) => `${Math.round(100 * share)}%`
const printRow = (...cells: unknown[]) => console.log(`| ${cells.join(' | ')} |`)

function printHead(title: string, columns: string[]) {
  console.log(`\n${title}\n`)
  printRow(...columns)
  printRow(...columns.map(() => '---'))
}

async function mixes(cluster: Cluster) {
  printHead(`${flags.rate} operations a second, the replica ${LAG} ms behind. CPU is the primary's, in ms a second.`, [
    ...[
      'driver',
      'processes',
      'mix',
      'CPU, bare',
      'CPU, unchecked split',
      'CPU, resolver',
      "share of the split's saving",
    ],
    ...[
      'reads on the replica',
      'stale, split',
      'stale, resolver',
      'p99 of unrelated reads in ms, bare',
      'p99, resolver',
      'machine busy, bare',
      'busy, resolver',
    ],
  ])
  for (const driver of flags.drivers.split(',')) {
    for (const size of flags.processes.split(',')) {
      const workers = await startFleet(driver, Number(size))
      const warmed = new Set<boolean>()
      for (const mix of flags.mixes.split(',')) {
        // The mixes of point operations run the same code.
        const usesDrizzle = mix === 'forum'
        if (!warmed.has(usesDrizzle))
          for (const contender of ['bare', 'resolver'] as const) await warmCompilers(cluster, workers, mix, contender)
        warmed.add(usesDrizzle)
        const run = (contender) => measure(cluster, workers, mix, contender, Number(flags.rate))
        const [bare, split, ours] = [await run('bare'), await run('split'), await run('resolver')]
        const cpu = [bare, split, ours].map(({ primaryCpu }) => primaryCpu.toFixed(1))
        const share = percent((bare.primaryCpu - ours.primaryCpu) / (bare.primaryCpu - split.primaryCpu))
        printRow(
          driver,
          size,
          mix,
          ...cpu,
          share,
          percent(ours.offloaded),
          split.stale,
          ours.stale,
          bare.p99.toFixed(1),
          ours.p99.toFixed(1),
          percent(bare.busy),
          percent(ours.busy),
        )
        if (ours.stale > 0) process.exitCode = 1
      }
      for (const worker of workers) worker.disconnect()
    }
  }
}

async function idle(cluster: Cluster) {
  printHead(`One process at ${IDLE_RATE} operations a second: CPU beyond that of an unchecked split, in ms.`, [
    ...[
      'driver',
      'tables',
      'primary, a second',
      'replica, a second',
      'primary, once at the start',
      'reads on the replica',
      'stale',
    ],
  ])
  let schemas = 1
  for (const tables of flags.tables.split(',').map(Number)) {
    for (; schemas * TABLES_PER_SCHEMA < tables; schemas++)
      await cluster.primary.admin.unsafe(`create schema tenant${schemas}; set local search_path = tenant${schemas};
        ${WORKLOADS.tenant.schema.replace(/insert .*;/g, '')}`)
    for (const driver of flags.drivers.split(',')) {
      const workers = await startFleet(driver, 1)
      const run = (contender) => measure(cluster, workers, 'tenant', contender, IDLE_RATE)
      const [split, ours] = [await run('split'), await run('resolver')]
      const extra = ['primaryCpu', 'replicaCpu', 'warmUpCpu'].map((field) => (ours[field] - split[field]).toFixed(2))
      printRow(driver, tables, ...extra, percent(ours.offloaded), ours.stale)
      workers[0].disconnect()
    }
  }
}

cleanUpOnSignals()
const cluster = await startCluster({ replicas: 1, settings: { max_connections: 300, shared_buffers: '256MB' } })
if (flags.only !== 'idle') await mixes(cluster)
if (flags.only !== 'mixes') await idle(cluster)
await cluster.stop()
