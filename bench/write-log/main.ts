import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as pause } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { cleanUpOnSignals, startCluster } from '../../test/harness/cluster.js'
import { startRedis } from '../../test/harness/redis.js'
import type { Job, Operation } from './member.js'

// Measures write_log beside the same fleet without it, and under 'strong'.
// node --import tsx bench/write-log/main.ts [--seconds 30] [--processes 4,12,40] [--rate 600] [--driver pg]

const { values: flags } = parseArgs({
  options: {
    seconds: { type: 'string', default: '30' },
    processes: { type: 'string', default: '4,12,40' },
    rate: { type: 'string', default: '600' },
    lag: { type: 'string', default: '100' },
    writes: { type: 'string', default: '0.1' },
    driver: { type: 'string', default: 'postgres' },
    modes: { type: 'string', default: 'none,write_log,strong' },
  },
})
const [seconds, rate, lag, writeShare] = [flags.seconds, flags.rate, flags.lag, flags.writes].map(Number)
const sizes = flags.processes.split(',').map(Number)
if (![seconds, rate, writeShare, ...sizes].every((value) => value > 0) || !(lag >= 0))
  throw new Error('--seconds, --processes, --rate, --writes and --lag take positive numbers')

const [HOT_ROWS, ROWS] = [1000, 100_000]
const WARM_UP = 4000

cleanUpOnSignals()
const redis = await startRedis()
const cluster = await startCluster({
  replicas: 1,
  settings: { max_connections: 20 * Math.max(...sizes) + 20 },
  schema: `create table counters (id int primary key, count int); insert into counters select generate_series(0, ${ROWS - 1}), 0`,
})
const MODES = { none: {}, write_log: { write_log: redis.url }, strong: { consistency: 'strong' } } as const

async function ask<T>(child: ChildProcess, message: object): Promise<T> {
  child.send(message)
  return (await once(child, 'message'))[0]
}

async function redisUse() {
  const info = String(await redis.command('INFO', 'everything'))
  const field = (pattern: string) => Number(new RegExp(`^${pattern}([\\d.]+)`, 'm').exec(info)?.[1] ?? 0)
  return {
    calls: field('cmdstat_evalsha:calls='),
    commands: field('total_commands_processed:'),
    microseconds: (field('used_cpu_sys:') + field('used_cpu_user:')) * 1e6,
    bytes: field('used_memory_dataset:'),
  }
}

/** A read is stale if it shows a lower count than a write that had ended before the read began. */
function countStale(operations: Operation[]): number {
  const writes = new Map<number, Operation[]>()
  for (const each of operations) if (each.kind === 'write') writes.set(each.id, [...(writes.get(each.id) ?? []), each])
  const isStale = (read: Operation) =>
    writes.get(read.id)?.some(({ endedAt, count }) => endedAt < read.startedAt && count > read.count)
  return operations.filter((each) => each.kind !== 'write' && isStale(each)).length
}

function latencyOf(operations: Operation[]): string {
  const sorted = operations.map(({ startedAt, endedAt }) => endedAt - startedAt).sort((left, right) => left - right)
  return [0.5, 0.99].map((share) => sorted[Math.floor(sorted.length * share)]?.toFixed(2)).join(' / ')
}

async function measure(processes: number, mode: keyof typeof MODES) {
  const children: ChildProcess[] = []
  try {
    const options = { primary: cluster.primary.url, replicas: [cluster.replicas[0].url], ...MODES[mode] }
    const shared = {
      driver: flags.driver,
      options,
      processes,
      rate: rate / processes,
      writeShare,
      hotRows: HOT_ROWS,
      rows: ROWS,
    }
    for (let index = 0; index < processes; index++) children.push(fork(new URL('member.ts', import.meta.url)))
    // No process starts to work until all have loaded, since loading takes more CPU than the work does.
    await Promise.all(children.map((child) => once(child, 'message')))
    await Promise.all(children.map((child, index) => ask(child, { ...shared, index } satisfies Job)))
    console.error(`measuring ${mode} from ${processes} processes`)
    const collect = () =>
      Promise.all(children.map((child) => ask<{ operations: Operation[]; errors: number }>(child, {})))
    await pause(WARM_UP)
    await collect()
    const before = await redisUse()
    await pause(seconds * 1000)
    const [after, reports] = [await redisUse(), await collect()]

    const operations = reports.flatMap((report) => report.operations)
    const ofKind = (kind: Operation['kind']) => operations.filter((each) => each.kind === kind)
    const offloaded = (reads: Operation[]) =>
      `${((100 * reads.filter(({ standby }) => standby).length) / reads.length).toFixed(1)}%`
    const perOperation = (name: keyof typeof after) =>
      Number(((after[name] - before[name]) / operations.length).toFixed(2))
    const redisColumns = {
      'Redis calls/op': perOperation('calls'),
      'commands/op, in scripts too': perOperation('commands'),
      'Redis µs/op': perOperation('microseconds'),
      'Redis kB': Math.round(after.bytes / 1000),
    }
    return {
      processes,
      mode,
      'ops/s': Math.round(operations.length / seconds),
      errors: reports.reduce((sum, { errors }) => sum + errors, 0),
      stale: countStale(operations),
      'unrelated on replica': offloaded(ofKind('unrelated')),
      'related on replica': offloaded(ofKind('related')),
      'read ms p50 / p99': latencyOf(ofKind('unrelated')),
      'write ms p50 / p99': latencyOf(ofKind('write')),
      ...(mode === 'write_log' && redisColumns),
    }
  } finally {
    await Promise.all(children.map((child) => child.kill() && once(child, 'exit')))
  }
}

try {
  await cluster.replicas[0].delayReplay(lag)
  const rows = []
  for (const processes of sizes)
    for (const mode of flags.modes.split(',')) rows.push(await measure(processes, mode as keyof typeof MODES))
  console.log(
    `${flags.driver}, ${rate} operations a second in all, ${100 * writeShare}% writes, replica ${lag} ms behind, ${seconds} s a row`,
  )
  console.table(rows)
  process.exitCode = rows.some(({ mode, stale, errors }) => mode !== 'none' && stale + errors > 0) ? 1 : 0
} finally {
  await Promise.all([cluster.stop(), redis.stop()])
}
