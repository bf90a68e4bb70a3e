import { expect, test } from 'vitest'
import { run } from '../support/processes.js'

test.each(['postgres3', 'postgres', 'pg'])('a short soak on %s is clean', { timeout: 180_000 }, async (driver) => {
  const flags = ['--expose-gc', '--import', 'tsx', '--import', './bench/choose-driver.mjs']
  const args = [...flags, 'bench/soak/main.ts', '--seconds', '18', ...(driver === 'pg' ? ['--pg'] : [])]
  const { stdout, stderr, code } = await run(process.execPath, args, {
    env: { DRIVER_PACKAGE: driver === 'pg' ? 'postgres' : driver },
  })
  expect(stdout + stderr).toMatch(/^clean after/m)
  expect(code).toBe(0)
})
