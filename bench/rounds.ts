import { endingWhatOpens, scaled } from './setting.js'
import { midmean, standardError } from './statistics.js'

export type Operation = (caller: number) => PromiseLike<unknown>

/** Milliseconds for each operation: on the clock, and of this process's CPU. */
export interface Sample {
  time: number
  cpu?: number
}

/** A fixed count of operations, from callers that each start the next as soon as the last has ended. */
export async function round(operation: Operation, callers: number, count: number): Promise<Sample> {
  let left = count
  const call = async (_: unknown, caller: number) => {
    while (left-- > 0) await operation(caller)
  }
  const [usage, start] = [process.cpuUsage(), performance.now()]
  await Promise.all(Array.from({ length: callers }, call))
  const [time, { user, system }] = [performance.now() - start, process.cpuUsage(usage)]
  return { time: time / count, cpu: (user + system) / 1000 / count }
}

/** Rotated, and reversed on every other lap, so that each goes first, last and after each neighbour equally often. */
function inOrder<T>(sides: T[], turn: number) {
  const rotated = sides.map((_, index) => sides[(index + turn) % sides.length])
  return Math.floor(turn / sides.length) % 2 ? rotated.reverse() : rotated
}

/** Samples of several sides that took turns, so that noise hit them all alike. */
export class Comparison {
  private readonly sets: Record<string, Sample>[][] = []

  async addSet(sides: Record<string, () => Promise<Sample>>, rounds: number) {
    const set = []
    for (let turn = 0; turn < rounds; turn++) {
      const samples = {}
      for (const [name, measure] of inOrder(Object.entries(sides), turn)) samples[name] = await measure()
      set.push(samples)
    }
    this.sets.push(set)
    return this
  }

  has(side: string) {
    return side in this.sets[0][0]
  }

  /** How many times as long a side took as another, and twice the standard error of that between sets. */
  timeRatio(side: string, against: string) {
    const logs = this.sets.map((set) => set.map((samples) => Math.log(samples[side].time / samples[against].time)))
    const value = Math.exp(midmean(logs.flat()))
    return { value, error: 2 * value * standardError(logs.length > 1 ? logs.map(midmean) : logs[0]) }
  }

  typical(side: string, field: keyof Sample) {
    return midmean(this.sets.flat().map((samples) => samples[side][field]))
  }
}

/** Milliseconds of sets that are not counted. The compiler works for seconds, on the core that is being measured. */
const COMPILER_WARM_UP = 10_000
/** The first rounds on fresh clients are up to twice as slow, on the bare driver too. */
const WARM_UP_ROUNDS = 3

export interface Load<Client> {
  on(client: Client): Operation | Promise<Operation>
  callers: number
  /** Operations in a round. */
  count: number
}

/**
 * Runs each load on each side's client, and on a second `baseline` as the control. A pool's speed depends on its past,
 * so all of them are opened afresh for each set of rounds.
 */
export async function compare<Client>(
  openers: Record<string, () => Client | Promise<Client>>,
  loads: Load<Client>[],
  { sets = 12, rounds = 12 } = {},
) {
  const runSet = (set: number, comparisons: Comparison[]) =>
    endingWhatOpens(async () => {
      const clients = new Map<string, Client>()
      for (const [name, open] of inOrder(Object.entries({ ...openers, control: openers.baseline }), set))
        clients.set(name, await open())
      for (const [index, { on, callers, count }] of loads.entries()) {
        const sides = {}
        for (const [name, client] of clients) {
          const operation = await on(client)
          sides[name] = () => round(operation, callers, count)
          await operation(0)
          for (let done = 0; done < WARM_UP_ROUNDS; done++) await sides[name]()
        }
        await comparisons[index].addSet(sides, rounds)
      }
    })
  const [uncounted, comparisons] = [0, 1].map(() => loads.map(() => new Comparison()))
  const warmAt = performance.now() + COMPILER_WARM_UP
  for (let set = 0; set < 2 || performance.now() < warmAt; set++) await runSet(set, uncounted)
  for (let set = 0; set < Math.ceil(scaled(sets)); set++) await runSet(set, comparisons)
  return comparisons
}

export async function millisecondsOf(run: () => unknown) {
  const start = performance.now()
  await run()
  return performance.now() - start
}
