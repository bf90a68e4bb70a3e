import { expect, test } from 'vitest'
import { postgres, sharedCluster } from '../support/index.js'
import { checkSchema, emptyTally } from './property/run.js'

const cluster = sharedCluster({ replicas: 1 })

test.each([
  ['libpg-query', 1, 16],
  ['pgsql-ast-parser', 4, 5],
])('with %s, a paused replica answers only what the primary would', async (parser, firstSeed, rounds) => {
  // Some schemas offload nothing, which proves nothing. That depends on the statements that the server's version accepts,
  // and on whether a write's tables have been looked up before the reads that follow it.
  let offloadedShare = 0
  for (let seed = firstSeed; seed < firstSeed + 10 && offloadedShare <= 0.05; seed++) {
    const tally = emptyTally()
    await checkSchema(postgres, cluster, seed, rounds, tally, { parser })
    expect(tally.wrong).toEqual([])
    offloadedShare = tally.offloaded / tally.reads
  }
  expect(offloadedShare).toBeGreaterThan(0.05)
})
