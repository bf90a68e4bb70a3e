import { startRelay } from '../../test/harness/relay.js'
import { bare, resolver } from '../drivers.js'
import { epinions } from '../mixes/epinions.js'
import { forum } from '../mixes/forum.js'
import { runMix } from '../mixes/run.js'
import { smallBank } from '../mixes/smallbank.js'
import { hasPgpool, startPgpool } from '../pgpool.js'
import { percent, type Row, short } from '../rows.js'
import { atEnd, benchCluster, endAll, endingWhatOpens, scaled, trusted } from '../setting.js'

const MIXES = { SmallBank: smallBank, Epinions: epinions, 'Forum on Drizzle': forum }
const OURS = 'postgres-resolver'

/** Each gives the driver's clients that a mix is opened on. */
const openOurs = (addresses, pool) => [resolver(addresses, pool)]
const CONTENDERS = {
  [OURS]: openOurs,
  "Drizzle's withReplicas": ({ primary, replicas }, pool) => [bare(primary, pool), bare(replicas[0], pool)],
  ...(hasPgpool && { 'Pgpool-II': async (addresses, pool) => [bare(await startPgpool(addresses), pool)] }),
}

async function behindRelay(server, delay: number) {
  const relay = await startRelay(server)
  relay.delay(delay)
  atEnd(() => relay.close())
  return relay
}

/** A cluster with one mix's data. Every client reaches it with the same delay each way. */
async function stage(mix, delay: number) {
  const cluster = await benchCluster({ schema: mix.schema })
  const [primary, replica] = await Promise.all(
    cluster.servers.map(async (server) => trusted(delay > 0 ? await behindRelay(server, delay) : server)),
  )
  const writes = new Map()
  // Across a network, SmallBank's transactions alone would fill the default ten connections.
  const pool = delay > 0 ? { max: 30 } : {}
  const run = (open, lag: number, warmUp: number) =>
    endingWhatOpens(async () => {
      const clients = mix.open(...(await open({ root: cluster.root, primary, replicas: [replica] }, pool)))
      return await runMix({ mix, clients, cluster, writes, lag, warmUp, duration: scaled(2500) })
    })
  return {
    /** With no standby to feed. It comes first, so its long warm-up serves the compiler too. */
    async oneServer() {
      await cluster.replicas[0].stop()
      const result = await run(() => [bare(primary, pool)], 0, 2000)
      await cluster.replicas[0].start()
      return result
    },
    /** A run that is not counted, since the resolver's parser and code start cold. */
    warmUp: (open) => run(open, 0, 4000),
    async atLag(open, lag: number) {
      await cluster.replicas[0].delayReplay(0)
      await cluster.caughtUp()
      await cluster.replicas[0].delayReplay(lag)
      // A new client's logins and look-ups must be over. Across a network each client opens dozens of connections.
      return await run(open, lag, lag + (delay > 0 ? 5000 : 2500))
    },
  }
}

const staleOf = ({ stale, reads }) => `${stale} of ${reads}`
const savedOf = (result, alone) => percent(1 - result.primaryCpu / alone.primaryCpu)
const timesOf = (result, alone) => ({
  'median, ms': `${short(result.median)} against ${short(alone.median)}`,
  'p99, ms': `${short(result.p99)} against ${short(alone.p99)}`,
})

/** At 100 ms, 90% of reads or all that are unrelated. At every lag, no stale read and at most twice the median. */
function missesOf(result, alone, lag: number) {
  const misses = [
    lag === 100 && result.offloaded < Math.min(0.9, result.unrelated) && 'offload',
    result.median > 2 * alone.median && 'median',
    result.stale > 0 && 'stale',
  ].filter(Boolean)
  return misses.length > 0 ? `**missed**: ${misses.join(', ')}` : 'met'
}

export async function* mixes(): AsyncGenerator<Row> {
  for (const [mix, definition] of Object.entries(MIXES)) {
    const { oneServer, warmUp, atLag } = await stage(definition, 0)
    const alone = await oneServer()
    await warmUp(openOurs)
    for (const lag of [0, 10, 100, 1000]) {
      const where = { mix, 'lag, ms': String(lag) }
      const saved = { ...where, 'one server, of a core': percent(alone.primaryCpu) }
      // Latency drifts over minutes, so the primary's is taken afresh, just ahead of the resolver's.
      const onPrimary = await atLag(({ primary }, pool) => [bare(primary, pool)], 0)
      for (const [contender, open] of Object.entries(CONTENDERS)) {
        const result = await atLag(open, lag)
        const { offloaded, unrelated, stale, reads, missed } = result
        const point = { mix, lag, contender, offloaded, stale: stale / reads }
        saved[contender] = `${savedOf(result, alone)}, ${stale} stale`
        const cells = { 'on the replica': percent(offloaded), ...timesOf(result, onPrimary), stale: staleOf(result) }
        if (contender !== OURS) {
          yield { table: 'mixes by others', cells: { ...where, by: contender, ...cells }, point }
          continue
        }
        yield {
          cells: { ...where, unrelated: percent(unrelated), ...cells, targets: missesOf(result, onPrimary, lag) },
          point,
        }
        const kept = missed.filter(([, share]) => share >= 0.01).map(([name, share]) => `${name} ${percent(share)}`)
        if (kept.length > 0) console.log(`    unrelated, yet on the primary: ${kept.join(', ')}`)
      }
      yield { table: 'cpu', cells: saved }
    }
    await endAll()
  }
}

export async function* network(): AsyncGenerator<Row> {
  for (const [mix, definition] of Object.entries(MIXES)) {
    const { oneServer, warmUp, atLag } = await stage(definition, 1)
    const alone = await oneServer()
    await warmUp(openOurs)
    for (const [by, open] of Object.entries(CONTENDERS)) {
      const result = await atLag(open, 100)
      const shares = { 'CPU saved': savedOf(result, alone), 'on the replica': percent(result.offloaded) }
      yield { cells: { mix, by, ...shares, ...timesOf(result, alone), stale: staleOf(result) } }
    }
    await endAll()
  }
}
