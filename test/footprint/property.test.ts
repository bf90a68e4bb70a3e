import { expect, test } from 'vitest'
import { postgres, sharedCluster } from '../support/index.js'
import { checkSchema, emptyTally } from './property/run.js'

const cluster = sharedCluster({ replicas: 1 })

test.each([
  ['libpg-query', [1], 16],
  ['pgsql-ast-parser', [4], 5],
])('with %s, a paused replica answers only what the primary would', async (parser, seeds, rounds) => {
  const tally = emptyTally()
  for (const seed of seeds) await checkSchema(postgres, cluster, seed, rounds, tally, { parser })
  expect(tally.wrong).toEqual([])
  expect(tally.offloaded).toBeGreaterThan(tally.reads / 20)
})
