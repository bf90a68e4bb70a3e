import { expect, test } from 'vitest'
import { WalHistory } from '../../src/cluster/wal/history.js'
import { Lineage } from '../../src/cluster/wal/lineage.js'

const GENERATION = 1

/** The standby's LSN is known at time 10. Each sample is an LSN of the primary and the time that it was asked for. */
function verdictOn(lsn: number, ...samples: [number, number][]) {
  const [lineage, history] = [new Lineage(), new WalHistory()]
  for (const [inserted, askedAt] of samples) {
    history.record(0, inserted, inserted, null, askedAt + 5, askedAt)
    lineage.compare(lsn, 10, history, GENERATION)
  }
  if (lineage.forkedIn === GENERATION) return 'forked'
  return lineage.isInStep(GENERATION) ? 'follows' : 'unknown'
}

test.each([
  ['level with the primary', 'follows', verdictOn(100, [100, 0])],
  ['level with an earlier sample', 'follows', verdictOn(100, [100, 0], [200, 20])],
  ['behind it', 'unknown', verdictOn(50, [100, 0], [100, 20])],
  ['ahead of a sample that may be older', 'unknown', verdictOn(150, [100, 0], [120, 9])],
  ['ahead of a later sample', 'forked', verdictOn(150, [100, 0], [120, 11])],
  ['level by chance after that', 'forked', verdictOn(150, [100, 11], [150, 20])],
  ['passed by the later sample', 'unknown', verdictOn(150, [100, 0], [200, 11])],
])('a standby that is %s: %s', (_, expected, verdict) => expect(verdict).toBe(expected))
