import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import type { Cluster } from '../../test/harness/cluster.js'
import type { Server } from '../../test/harness/server.js'
import { seededRandom } from '../../test/support/random.js'
import { quantile } from '../statistics.js'
import type { Context, Mix } from './mix.js'

export const OPERATIONS_A_SECOND = 400

/** When each finished write to a key ended. It lasts as long as the database does. */
export type Writes = Map<string, number[]>

/** The nanoseconds that each of a server's processes has run. Empty anywhere but on Linux. */
function processorTimes(server: Server) {
  const [postmaster] = readFileSync(join(server.folder, 'postmaster.pid'), 'utf8').split('\n')
  const read = (path: string) => {
    try {
      return readFileSync(path, 'utf8').trim().split(' ').filter(Boolean)
    } catch {
      return []
    }
  }
  const ids = [postmaster, ...read(`/proc/${postmaster}/task/${postmaster}/children`)]
  return new Map(
    ids.flatMap((id) =>
      read(`/proc/${id}/schedstat`)
        .slice(0, 1)
        .map((time) => [id, Number(time)]),
    ),
  )
}

function choose(operations: Mix['operations'], random: () => number) {
  const entries = Object.entries(operations)
  let left = random() * entries.reduce((sum, [, [weight]]) => sum + weight, 0)
  return entries.find(([, [weight]]) => {
    left -= weight
    return left < 0
  })
}

interface Run {
  mix: Mix
  clients: Pick<Context<unknown>, 'reader' | 'writer'>
  cluster: Cluster
  writes: Writes
  /** These are all in milliseconds. */
  lag: number
  warmUp: number
  duration: number
}

/** Starts operations at a steady rate, whether or not the earlier ones have ended. Every run makes the same choices. */
export async function runMix({ mix, clients, cluster, writes, lag, warmUp, duration }: Run) {
  const reads: { operation: string; time: number; isOffloaded: boolean; isRelated: boolean; isStale: boolean }[] = []
  const countedFrom = performance.now() + warmUp

  const wrote = (...keys: string[]) => {
    for (const key of keys) writes.set(key, [...(writes.get(key) ?? []), performance.now()])
  }
  const readFor = (operation: string) => async (query, seen) => {
    const start = performance.now()
    const rows = await query
    const time = performance.now() - start
    let [isRelated, isStale] = [false, false]
    for (const [keys, versions = Number.POSITIVE_INFINITY] of seen(rows)) {
      const finished = keys.flatMap((key) => writes.get(key) ?? []).filter((at) => at <= start)
      isRelated ||= finished.some((at) => at > start - lag)
      isStale ||= versions < finished.length
    }
    // Every read has a row on the primary.
    const isOffloaded = rows[0]?.port !== cluster.primary.port
    if (start >= countedFrom) reads.push({ operation, time, isOffloaded, isRelated, isStale })
    return rows
  }

  const [seeds, running, errors] = [seededRandom(12_345), [], []]
  const begin = performance.now()
  async function offerUntil(end: number) {
    while (performance.now() < end && errors.length === 0) {
      while (running.length < ((performance.now() - begin) / 1000) * OPERATIONS_A_SECOND) {
        const [name, [, operation]] = choose(mix.operations, seeds)
        // Its own generator, so that its choices do not depend on timing. The square keeps neighbours' sequences apart.
        const random = seededRandom(Math.floor(seeds() ** 2 * 2 ** 31))
        running.push(operation({ ...clients, random, read: readFor(name), wrote }).catch((error) => errors.push(error)))
      }
      await pause(1)
    }
  }
  await offerUntil(countedFrom)
  const [before, from] = [processorTimes(cluster.primary), performance.now()]
  await offerUntil(countedFrom + duration)
  const spent = [...processorTimes(cluster.primary)].map(([id, time]) => time - (before.get(id) ?? 0))
  const elapsed = performance.now() - from
  await Promise.all(running)
  if (errors.length > 0) throw errors[0]

  const share = (test, of = reads) => of.filter(test).length / of.length
  const times = reads.map(({ time }) => time)
  const missed = reads.filter(({ isOffloaded, isRelated }) => !isOffloaded && !isRelated)
  return {
    reads: reads.length,
    offloaded: share(({ isOffloaded }) => isOffloaded),
    unrelated: share(({ isRelated }) => !isRelated),
    stale: reads.filter(({ isStale }) => isStale).length,
    median: quantile(times, 0.5),
    p99: quantile(times, 0.99),
    /** In cores. */
    primaryCpu: spent.length > 0 ? spent.reduce((sum, time) => sum + time) / 1e6 / elapsed : Number.NaN,
    /** For each operation, the share of all reads that were its, were unrelated and stayed on the primary. */
    missed: Object.keys(mix.operations).map((name) => [
      name,
      missed.filter(({ operation }) => operation === name).length / reads.length,
    ]),
  }
}
