import { expect, test } from 'vitest'
import { systemClock } from '../../src/base/time.js'
import { afterFailure, afterSuccess, CLOSED, letsThrough } from '../../src/cluster/breaker.js'
import { Eviction } from '../../src/cluster/monitor/eviction.js'
import { MAX_WAITING, WaitQueue } from '../../src/execution/dispatch/wait-queue.js'
import { RetryBudget } from '../../src/execution/retry-budget.js'
import { createBalancer } from '../../src/execution/selection/balancers.js'
import { seededRandom } from '../support/random.js'

test.each([
  ['round-robin', [{ weight: 3 }, {}], 0.75],
  ['random', [{ weight: 3 }, {}], 0.75],
  ['least-busy', [{ inFlight: 1 }, { inFlight: 5 }], 1],
  ['least-busy', [{ inFlight: 6, weight: 4 }, { inFlight: 2 }], 1],
  ['lowest-latency', [{ latency: 0.002 }, { latency: 0.03 }, {}], 1],
  ['lowest-latency', [{ latency: 0.002 }, { latency: 0.0021 }], 0.5],
  ['lowest-lag', [{ lag: 0.5 }, { lag: 3 }], 1],
  ['lowest-lag', [{}, {}], 0.5],
])('%s over %j gives the first a share of %d', (name, nodes, share) => {
  const candidates = nodes.map((node) => ({ weight: 1, inFlight: 0, latency: null, lag: null, ...node }))
  const balance = createBalancer(name, seededRandom(1))
  const picks = Array.from({ length: 2000 }, () => balance(candidates))
  expect(picks.filter((pick) => pick === candidates[0]).length / picks.length).toBeCloseTo(share, 1)
})

test('a breaker opens after five failures in a row, backs off, and closes after three trials', () => {
  let breaker = CLOSED
  for (let failure = 0; failure < 4; failure++) breaker = afterFailure(breaker, 0)
  expect(afterFailure(afterSuccess(breaker, 0), 0).state).toBe('closed')
  breaker = afterFailure(breaker, 0)
  expect([letsThrough(breaker, 0, 999), letsThrough(breaker, 0, 1000), letsThrough(breaker, 1, 1000)]).toEqual([
    false,
    true,
    false,
  ])
  breaker = afterFailure(breaker, 1000)
  expect([letsThrough(breaker, 0, 2999), letsThrough(breaker, 0, 3000)]).toEqual([false, true])
  breaker = afterSuccess(afterSuccess(breaker, 3000), 3000)
  expect([breaker.state, afterSuccess(breaker, 3000).state]).toEqual(['open', 'closed'])
})

test('the retry budget allows a burst, then a retry for every five successes', () => {
  const budget = new RetryBudget()
  const drain = () => Array.from({ length: 1000 }, () => budget.spend()).filter(Boolean).length
  expect(drain()).toBe(100)
  for (let success = 0; success < 51; success++) budget.earn()
  expect(drain()).toBe(10)
})

test('a wait queue is bounded, and wakes in order', () => {
  const [queue, woken] = [new WaitQueue(), []]
  const enter = (_, id) => queue.enter({ queue: null, selectAgain: () => woken.push(id) }, performance.now() + 1000)
  expect(Array.from({ length: MAX_WAITING + 1 }, enter).indexOf(false)).toBe(MAX_WAITING)
  queue.wake()
  expect([woken.length, woken.every((id, index) => id === index), queue.isEmpty]).toEqual([MAX_WAITING, true, true])
})

test.each([
  ['a refused connection', { code: 'ECONNREFUSED' }, ['distrust', 'moveReads']],
  ['a pooler that has lost its server', { code: '08P01', severity_local: 'FATAL' }, ['distrust', 'moveReads']],
  [
    'a server that is shutting down',
    { code: '57P03', severity_local: 'FATAL', routine: 'BackendInitialize' },
    ['distrust'],
  ],
])('a probe that meets %s decides the fate of the work on that node', (_, fields, consequence) => {
  const outcome = { kind: 'failed', startedAt: 0, error: Object.assign(new Error('no'), fields) }
  const calls = []
  const pools = { distrust: () => calls.push('distrust'), moveReads: () => calls.push('moveReads') }
  new Eviction({ clock: systemClock }, 1000, 1000).onDown({ pools, answers: 0 }, outcome)
  expect(calls).toEqual(consequence)
})
