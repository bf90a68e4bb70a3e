import type { BalancerName } from '../../base/options/types.js'

export interface Candidate {
  readonly weight: number
  readonly inFlight: number
  readonly latency: number | null
  readonly lag: number | null
}

/** Picks a node from a list that is not empty. */
export type Balancer = <T extends Candidate>(candidates: readonly T[]) => T

/** Nodes this close to the best share its traffic, so that noise does not send everything to one. In seconds. */
const LATENCY_TOLERANCE = 0.001
const LAG_TOLERANCE = 0.05

export function createBalancer(name: BalancerName, random: () => number = Math.random): Balancer {
  if (name === 'random') return weightedRandom(random)
  if (name === 'least-busy') return leastBusy(random)
  if (name === 'lowest-latency')
    return lowest(
      ({ latency }) => latency,
      (best) => best * 1.2 + LATENCY_TOLERANCE,
    )
  if (name === 'lowest-lag')
    return lowest(
      ({ lag }) => lag,
      (best) => best + LAG_TOLERANCE,
    )
  return roundRobin()
}

const isEven = (candidates: readonly Candidate[]): boolean =>
  candidates.every(({ weight }) => weight === candidates[0]?.weight)

function roundRobin(): Balancer {
  const credits = new WeakMap<Candidate, number>()
  let turn = 0
  return <T extends Candidate>(candidates: readonly T[]): T => {
    if (candidates.length === 1) return candidates[0] as T
    turn = (turn + 1) & 0x3fffffff
    if (isEven(candidates)) return candidates[turn % candidates.length] as T
    // Smooth weighted round-robin: every node gains its weight, and the chosen node loses the total. That spreads a heavy node's turns out.
    let [richest, most, total] = [candidates[0] as T, Number.NEGATIVE_INFINITY, 0]
    for (const candidate of candidates) {
      const credit = (credits.get(candidate) ?? 0) + candidate.weight
      credits.set(candidate, credit)
      total += candidate.weight
      if (credit > most) [richest, most] = [candidate, credit]
    }
    credits.set(richest, most - total)
    return richest
  }
}

function weightedRandom(random: () => number): Balancer {
  return <T extends Candidate>(candidates: readonly T[]): T => {
    if (isEven(candidates)) return candidates[Math.floor(random() * candidates.length)] as T
    let rest = random() * candidates.reduce((sum, { weight }) => sum + weight, 0)
    for (const candidate of candidates) {
      rest -= candidate.weight
      if (rest < 0) return candidate
    }
    return candidates[0] as T
  }
}

function leastBusy(random: () => number): Balancer {
  const pick = weightedRandom(random)
  return <T extends Candidate>(candidates: readonly T[]): T => {
    const first = pick(candidates)
    if (candidates.length === 1) return first
    const offset = 1 + Math.floor(random() * (candidates.length - 1))
    const second = candidates[(candidates.indexOf(first) + offset) % candidates.length] as T
    return second.inFlight / second.weight < first.inFlight / first.weight ? second : first
  }
}

function lowest(measure: (candidate: Candidate) => number | null, limitFor: (best: number) => number): Balancer {
  const share = roundRobin()
  const figureOf = (candidate: Candidate): number => measure(candidate) ?? Number.POSITIVE_INFINITY
  return (candidates) => {
    const limit = limitFor(Math.min(...candidates.map(figureOf)))
    return share(candidates.filter((candidate) => figureOf(candidate) <= limit))
  }
}
