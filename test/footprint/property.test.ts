import { expect, test } from 'vitest'
import { postgres, sharedCluster } from '../support/index.js'
import { checkSchema, emptyTally } from './property/run.js'

const cluster = sharedCluster({ replicas: 1 })

test.each([
  ['libpg-query', 1, 16],
  ['pgsql-ast-parser', 4, 5],
])('with %s, a paused replica answers only what the primary would', async (parser, firstSeed, rounds) => {
  const tally = emptyTally()
  // What a seed gives depends on the statements that the server's version accepts, and some schemas offload nothing.
  for (let seed = firstSeed; seed < firstSeed + 5 && tally.offloaded <= tally.reads / 20; seed++)
    await checkSchema(postgres, cluster, seed, rounds, tally, { parser })
  expect(tally.wrong).toEqual([])
  expect(tally.offloaded).toBeGreaterThan(tally.reads / 20)
})
