import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { BaseSequencer } from 'vitest/node'
import { SHARED_SUITES } from './test/pg/shim/suites.js'

const PACKAGES = { 3: 'postgres3', 4: 'postgres', lowest: 'postgres-lowest' }
const drivers = (process.env.DRIVERS ?? '3,4,pg').split(',')

/** These need no server. */
const UNIT = ['test/**/*.unit.test.ts']
/** These do not depend on the version of postgres.js. */
const ONCE = ['test/{package,pg}/**/*.test.ts', 'test/**/*.once.test.ts']

const withServers = {
  globalSetup: 'test/support/template.ts',
  testTimeout: 60_000,
  hookTimeout: 60_000,
  // A busy machine can make a server miss a sub-second time-out.
  retry: process.env.CI ? 1 : 0,
}

const NOT_PER_DRIVER = [...UNIT, ...ONCE, '**/node_modules/**']

const onPostgresJs = (driver: string) => ({
  resolve: { alias: [{ find: /^postgres$/, replacement: PACKAGES[driver] }] },
  test: {
    name: `driver ${driver}`,
    include: ['test/**/*.test.ts'],
    exclude: NOT_PER_DRIVER,
    env: { DRIVER_PACKAGE: PACKAGES[driver] },
    ...withServers,
  },
})

const onPg = {
  resolve: {
    alias: [
      { find: /^.*\/src\/index\.js$/, replacement: fileURLToPath(new URL('test/pg/shim/index.ts', import.meta.url)) },
    ],
  },
  test: {
    name: 'driver pg',
    include: SHARED_SUITES,
    setupFiles: 'test/pg/shim/setup.ts',
    exclude: NOT_PER_DRIVER,
    ...withServers,
  },
}

/** Larger files run first, and the soak's is small and the slowest. Started last, it would leave the other workers idle. */
class SoakFirst extends BaseSequencer {
  override async sort(files) {
    const isSoak = ({ moduleId }) => Number(moduleId.endsWith('soak.test.ts'))
    return (await super.sort(files)).sort((left, right) => isSoak(right) - isSoak(left))
  }
}

export default defineConfig({
  test: {
    // The tests spend much of their time waiting for servers.
    maxWorkers: 3,
    sequence: { sequencer: SoakFirst },
    projects: [
      { test: { name: 'unit', include: UNIT, isolate: false, testTimeout: 30_000 } },
      { test: { name: 'once', include: ONCE, exclude: [...UNIT, '**/node_modules/**'], ...withServers } },
      ...drivers.map((driver) => (driver === 'pg' ? onPg : onPostgresJs(driver))),
    ],
  },
})
