import { expect, test } from 'vitest'
import { replayable, WalHistory } from '../../src/cluster/wal/history.js'
import { Replay } from '../../src/cluster/wal/replay.js'

const GEOMETRY = { pageSize: 8192, segmentSize: 2 ** 24 }

function replayAt(history, lsn, observedAt, more = {}) {
  const replay = Object.assign(new Replay(), { lsn, observedAt }, more)
  replay.measure(history, Number.POSITIVE_INFINITY)
  return replay
}

test.each([
  [8192 + 24, 8192],
  [2 ** 24 + 40, 2 ** 24],
  [8192 + 40, 8192 + 40],
  [8192 + 32, 8192 + 32],
])('insert LSN %i is reached by replay at %i', (lsn, expected) => {
  expect(replayable(lsn, GEOMETRY)).toBe(expected)
})

test('unflushed WAL is no lag, and yet keeps a write from being proved', () => {
  const history = new WalHistory()
  history.record(1, 1000, 1000, GEOMETRY, 0)
  history.record(2, 3000, 2000, GEOMETRY, 100)
  expect(replayAt(history, 1000, 600)).toMatchObject({ lag: 500, provenTick: 1 })
  expect(replayAt(history, 2000, 600)).toMatchObject({ lag: 0, provenTick: 1, overdue: 500 })
  history.record(2, 9000, 8192, GEOMETRY, 200)
  expect(replayAt(history, 3000, 60_000)).toMatchObject({ lag: 0, provenTick: 2, overdue: 0 })
})

test("the last commit's age stands in for lag only before the first sample", () => {
  const history = new WalHistory()
  history.record(0, 5000, 5000, GEOMETRY, 0)
  history.record(0, 6000, 6000, GEOMETRY, 100)
  expect(replayAt(history, 1000, 150, { commitAge: 60_000 }).lag).toBe(60_000)
  expect(replayAt(history, 5000, 150, { commitAge: 60_000 }).lag).toBe(50)
})

test('a thinned history still tells lag to within a seventh, and proves nothing too early', () => {
  const history = new WalHistory()
  for (let time = 1; time <= 100_000; time++) history.record(time, time * 16, time * 16, GEOMETRY, time)
  for (const lag of [100, 10_000, 90_000]) {
    const replay = replayAt(history, (100_000 - lag) * 16, 100_000)
    expect(Math.abs(replay.lag - lag) / lag).toBeLessThan(1 / 7)
    expect(replay.provenTick).toBeLessThanOrEqual(100_000 - lag)
  }
})

test('a replica that hovers around max_lag does not flap', () => {
  const replay = new Replay()
  const lagging = [9, 11, 9, 11, 9, 9, 9, 11, 4].map((lag, second) => {
    replay.lag = lag
    replay.judge(10, second * 1000)
    return Number(replay.isLagging)
  })
  expect(lagging).toEqual([0, 1, 1, 1, 1, 1, 0, 1, 0])
})
