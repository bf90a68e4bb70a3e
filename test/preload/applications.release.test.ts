import { existsSync } from 'node:fs'
import { expect, test } from 'vitest'
import { POSTGRAPHILE, postgraphile } from '../../bench/apps/postgraphile.js'
import { measure } from '../../bench/apps/run.js'
import { hasRedis } from '../harness/redis.js'

const isInstalled = Boolean(process.env.CI) || existsSync(POSTGRAPHILE)
if (!isInstalled) console.warn('Skipping PostGraphile: run npm ci --prefix bench/apps/postgraphile.')

test.runIf(isInstalled && hasRedis)(
  'unmodified PostGraphile reads half on a lagging replica, with no wrong answer',
  async () => {
    const shares = []
    for await (const figures of measure(postgraphile, {
      seconds: 10,
      visitors: 8,
      rate: 20,
      lag: 100,
      processes: [1, 2],
    })) {
      expect(figures, figures.output).toMatchObject({ stale: 0, differing: 0, failures: [] })
      shares.push(figures.replicaReads / (figures.replicaReads + figures.primaryReads))
    }
    const [control, ...preloaded] = shares
    expect(control).toBe(0)
    expect(preloaded).toHaveLength(2)
    expect(Math.min(...preloaded)).toBeGreaterThanOrEqual(postgraphile.goal)
  },
)
