import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import { isDeepStrictEqual } from 'node:util'
import { type Cluster, startCluster } from '../../test/harness/cluster.js'
import { freePort } from '../../test/harness/ports.js'
import { startRedis } from '../../test/harness/redis.js'
import type { Server } from '../../test/harness/server.js'
import type { Application, Send } from './application.js'
import { runVisitors } from './visitors.js'

export interface Plan {
  seconds: number
  visitors: number
  /** Steps a second, for all visitors together. */
  rate: number
  /** In milliseconds. */
  lag: number
  /** A run under the preload for each of these numbers of processes. */
  processes: number[]
  /** Replaces `write_log` and `transactions: 'split'`. */
  options?: object
}

export interface Figures {
  /** 0 for the control, which is one process on the bare driver. */
  processes: number
  requests: number
  stale: number
  differing: number
  failures: string[]
  primaryReads: number
  replicaReads: number
  primaryCpuSeconds: number
  /** The statements that read on the primary, most frequent first. */
  onPrimary: { calls: number; query: string }[]
  /** What the processes printed. */
  output: string
}

const START_SECONDS = 240
const running = new Set<ChildProcess>()
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL')
})

/** Runs the same visits on the bare driver and under the preload, each time on a fresh copy of the seeded database. */
export async function* measure(application: Application, plan: Plan): AsyncGenerator<Figures> {
  const users = Array.from({ length: plan.visitors }, (_, number) => `visitor${number}`)
  const steps = Math.ceil((plan.seconds * plan.rate) / plan.visitors)
  const { resolve } = createRequire(new URL('../../package.json', import.meta.url))
  const folder = mkdtempSync(join(tmpdir(), 'postgres-resolver-app-'))
  const settings = { shared_preload_libraries: 'pg_stat_statements', shared_buffers: '64MB' }
  const cluster = await startCluster({ replicas: 1, settings })
  const redis = await startRedis()
  const [primary, replica] = cluster.servers
  const [primaryAdmin, replicaAdmin] = cluster.servers.map((server) => server.connect('postgres'))
  try {
    await primaryAdmin`create extension pg_stat_statements`
    // Parse Server cannot read the harness's password, with its reserved characters, from a URL.
    await primaryAdmin`alter role app password 'app'`
    await application.prepare?.(primary, folder)
    const seeder = await startProcesses(application, folder, urlOf(primary, 'app'), 1, {})
    await application
      .seed(seeder.newSend(), users)
      .catch((cause) => Promise.reject(new Error(`seeding failed:\n${seeder.output()}`, { cause })))
      .finally(seeder.stop)

    let control: unknown[][] | undefined
    for (const [index, processes] of [0, ...plan.processes].entries()) {
      const url = await copyDatabase(cluster, primaryAdmin, `run${index}`, plan.lag)
      const variables = {
        NODE_OPTIONS: `--import ${processes && pathToFileURL(resolve('postgres-resolver/register'))}`,
        REPLICA_URLS: `postgres://127.0.0.1:${replica.port}`,
        POSTGRES_RESOLVER_OPTIONS: JSON.stringify(plan.options ?? { write_log: redis.url, transactions: 'split' }),
      }
      const site = await startProcesses(application, folder, url, processes || 1, processes ? variables : {})
      try {
        await cluster.caughtUp()
        for (const admin of [primaryAdmin, replicaAdmin]) await admin`select pg_stat_statements_reset()`
        const cpuBefore = cpuSecondsOf(primary)
        const { answers, ...outcome } = await runVisitors(
          application,
          site.newSend,
          users,
          steps,
          plan.visitors / plan.rate,
        )
        const primaryCpuSeconds = cpuSecondsOf(primary) - cpuBefore
        control ??= answers
        const expected = control.flat()
        const [onPrimary, onReplica] = await Promise.all(
          [primaryAdmin, replicaAdmin].map((admin) => readsOn(admin, application)),
        )
        const total = (reads) => reads.reduce((sum, { calls }) => sum + calls, 0)
        yield {
          ...outcome,
          processes,
          requests: site.requests(),
          differing: answers.flat().filter((answer, at) => !isDeepStrictEqual(answer, expected[at])).length,
          primaryReads: total(onPrimary),
          replicaReads: total(onReplica),
          primaryCpuSeconds,
          onPrimary,
          output: site.output(),
        }
      } finally {
        await site.stop()
      }
    }
  } finally {
    await Promise.all([primaryAdmin.end(), replicaAdmin.end(), redis.stop()])
    await cluster.stop()
    rmSync(folder, { recursive: true, force: true })
  }
}

const urlOf = ({ port }: Server, database: string) => `postgres://app:app@127.0.0.1:${port}/${database}`

async function copyDatabase(cluster: Cluster, admin, name: string, lag: number) {
  // The harness keeps a connection to the seeded database, and a template must have none.
  await admin`select pg_terminate_backend(pid) from pg_stat_activity where datname = 'app'`
  await admin.unsafe(`create database ${name} template app owner app`)
  await cluster.replicas[0].delayReplay(lag)
  await cluster.caughtUp()
  return urlOf(cluster.primary, name)
}

/** The server's own count of the SELECTs on the application's tables, whatever transaction they were in. */
async function readsOn(admin, { tables }: Application) {
  const statements = await admin`select calls::int, query from pg_stat_statements order by calls desc`
  const writes = /\b(insert\s+into|update\s+"|delete\s+from)/i
  return statements.filter(
    ({ query }) => /^\s*(select|with)\b/i.test(query) && tables.test(query) && !writes.test(query),
  )
}

/** The CPU time of the postmaster and of all its children, past and present. It needs Linux, and is NaN elsewhere. */
function cpuSecondsOf({ folder }: Server) {
  const read = (path: string) => {
    try {
      return readFileSync(path, 'utf8')
    } catch {
      return ''
    }
  }
  const pid = Number.parseInt(read(join(folder, 'postmaster.pid')), 10)
  const pids = [pid, ...read(`/proc/${pid}/task/${pid}/children`).split(' ').filter(Boolean)]
  const ticks = pids.flatMap((each) => read(`/proc/${each}/stat`).split(' ').slice(13, 17))
  return ticks.length > 0 ? ticks.reduce((sum, each) => sum + Number(each), 0) / 100 : Number.NaN
}

/** Starts the processes one after another, since each may run the application's migrations. */
async function startProcesses(application: Application, cwd: string, url: string, count: number, variables: object) {
  const children: ChildProcess[] = []
  const ports: number[] = []
  let [output, requests] = ['', 0]

  async function stop() {
    for (const child of children) if (running.delete(child) && child.kill('SIGKILL')) await once(child, 'exit')
  }

  while (ports.length < count) {
    const port = await freePort()
    const { args, env } = application.command(url, port)
    const shared = { PATH: process.env.PATH, HOME: cwd, NODE_ENV: 'production', DO_NOT_TRACK: '1' }
    const child = spawn(process.execPath, args, { cwd, env: { ...shared, ...env, ...variables } })
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (data) => (output = (output + data).slice(-20_000)))
    running.add(child)
    children.push(child)
    const deadline = performance.now() + START_SECONDS * 1000
    const answers = () =>
      fetch(`http://127.0.0.1:${port}/`, { redirect: 'manual' }).then(
        (response) => response.text().then(() => true),
        () => false,
      )
    while (!(await answers())) {
      if (child.exitCode !== null || performance.now() > deadline) {
        await stop()
        throw new Error(`the application did not start:\n${output}`)
      }
      await pause(200)
    }
    ports.push(port)
  }

  function newSend(): Send {
    let turn = 0
    return async (method, path, body, headers) => {
      requests++
      const response = await fetch(`http://127.0.0.1:${ports[turn++ % count]}${path}`, {
        method,
        headers: { 'content-type': 'application/json', ...headers },
        body: body === undefined ? undefined : JSON.stringify(body),
        signal: AbortSignal.timeout(60_000),
      })
      const text = await response.text()
      if (!response.ok) throw new Error(`${method} ${path.split('?')[0]}: ${response.status} ${text.slice(0, 200)}`)
      return JSON.parse(text)
    }
  }

  return { newSend, stop, requests: () => requests, output: () => output }
}
