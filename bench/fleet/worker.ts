/** One process of the fleet. It runs each job that main.ts sends it, and answers with what its reads saw. */
import { setTimeout as pause } from 'node:timers/promises'
import { seededRandom } from '../../test/support/random.js'
import { type Clients, WORKLOADS } from './workloads.js'

export interface Job {
  workload: string
  contender: 'bare' | 'split' | 'resolver'
  primary: { url: string; port: number }
  replica: { url: string }
  index: number
  processes: number
  /** Operations a second, for this process. Without one, each operation starts when the last has ended. */
  rate: number | null
  /** By the wall clock, in milliseconds. */
  countFrom: number
  countUntil: number
  lag: number
  /** The resolver's `max_wait`, where it is not the default. */
  maxWait?: number
  /** Whether to listen to the resolver's `query` events, which costs a little. */
  isProfiled: boolean
}

export interface Report {
  /** The operations that ended while the servers' time was counted. */
  finished: number
  reads: number
  offloaded: number
  stale: number
  /** The milliseconds of each read whose rows this process had not written within the lag. */
  unrelatedTimes: number[]
  /** From the events: the milliseconds of each read that waited for no write, and how many did wait. */
  unwaitedTimes: number[]
  waited: number
}

/** The last milliseconds of the warm-up, in which operations go over to their schedule. */
const SCHEDULED_WARM_UP = 2000

const isPg = process.argv[2] === 'pg'
const load = async (name: string) => (await import(name)).default
const bare = await load(isPg ? 'pg' : 'postgres')
const resolver = await load(isPg ? 'postgres-resolver/pg' : 'postgres-resolver')
const { drizzle } = await import(isPg ? 'drizzle-orm/node-postgres' : 'drizzle-orm/postgres-js')

const connect = (module, url: string, options = {}) =>
  isPg ? new module.Pool({ connectionString: url, ...options }) : module(url, options)
const query: Clients['query'] = isPg
  ? async (pool, text, values) => (await pool.query(text, values)).rows
  : (sql, text, values) => sql.unsafe(text, values, { prepare: true })

async function run(job: Job): Promise<Report> {
  const { contender, index, processes, countFrom, countUntil } = job
  const primary =
    contender === 'resolver'
      ? connect(resolver, job.primary.url, { replicas: [job.replica.url], max_wait: job.maxWait })
      : connect(bare, job.primary.url)
  const replica = contender === 'split' ? connect(bare, job.replica.url) : undefined
  const { open, prime, operations } = WORKLOADS[job.workload]
  const given = { primary, replica, query, drizzle, index, processes }
  const clients = open(given)
  await prime?.(given)

  const report: Report = {
    finished: 0,
    reads: 0,
    offloaded: 0,
    stale: 0,
    unrelatedTimes: [],
    unwaitedTimes: [],
    waited: 0,
  }
  if (job.isProfiled)
    primary.cluster?.on('query', ({ command, waitedFor, duration }) => {
      if (command !== 'SELECT' || Date.now() < countFrom) return
      if (waitedFor) report.waited++
      else report.unwaitedTimes.push(duration * 1000)
    })
  const writeEnds = new Map<string, number[]>()
  function wrote(...keys: string[]) {
    for (const key of keys) writeEnds.set(key, (writeEnds.get(key) ?? []).concat(performance.now()))
  }
  async function read(pending, seen) {
    const [start, isCounted] = [performance.now(), Date.now() >= countFrom]
    const rows = await pending
    const time = performance.now() - start
    const checks = seen(rows).map(([keys, versions]) => {
      const ends = keys.flatMap((key) => writeEnds.get(key) ?? []).filter((end) => end <= start)
      return { isStale: versions < ends.length, isRelated: ends.some((end) => end > start - job.lag) }
    })
    report.stale += Number(checks.some(({ isStale }) => isStale))
    if (!isCounted) return rows
    report.reads++
    report.offloaded += Number(rows[0]?.port !== job.primary.port)
    if (!checks.some(({ isRelated }) => isRelated)) report.unrelatedTimes.push(time)
    return rows
  }

  const onFinished = () => (report.finished += Number(Date.now() >= countFrom && Date.now() < countUntil))
  /** A standby may cancel a read that holds up replay, and the unchecked split does not try it again. */
  function unlessSplitMetRecovery(error) {
    if (contender !== 'split' || (error.cause ?? error).code !== '40001') throw error
  }

  const seeds = seededRandom(1 + index * 7919)
  const weighted = Object.values(operations)
  const total = weighted.reduce((sum, [weight]) => sum + weight, 0)
  function startOne() {
    let draw = seeds() * total
    const [, operation] = weighted.find(([weight]) => {
      draw -= weight
      return draw < 0
    })
    const done = operation({ ...clients, random: seededRandom(Math.floor(seeds() ** 2 * 2 ** 31)), read, wrote })
    return done.then(onFinished, unlessSplitMetRecovery)
  }

  /** Operations start on schedule, whether or not earlier ones have ended. The processes take turns. */
  async function runAt(rate: number) {
    // A backlog at the start would fill every pool at once. pg closes those clients together 10 s later, which stalls a
    // small machine and fills the pools again.
    while (Date.now() < countFrom - SCHEDULED_WARM_UP) await Promise.all([startOne(), pause(1000 / rate)])
    const running = []
    const first = Math.max(Date.now(), countFrom - SCHEDULED_WARM_UP / 2) + (1000 * index) / processes / rate
    for (let due = first; due < countUntil; due += 1000 / rate) {
      if (due > Date.now()) await pause(due - Date.now())
      running.push(startOne())
    }
    await Promise.all(running)
  }

  if (job.rate !== null) await runAt(job.rate)
  else while (Date.now() < countUntil) await startOne()
  // The servers' time is read at `countUntil`, and closing connections is no part of it.
  await pause(300)
  await Promise.all([primary.end(), replica?.end()])
  return report
}

process.on('message', async (job: Job) => process.send(await run(job)))
process.on('disconnect', () => process.exit())
process.send('ready')
