import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { SHARED_SUITES } from './test/pg/shim/suites.js'

// A file's name and folder decide which projects run it. package.json's scripts choose among the projects.

/** Tests that need no server. */
const UNIT = 'test/**/*.unit.test.ts'
/** Slow tests, and tests of the packed library. */
const RELEASE = 'test/**/*.release.test.ts'
/** Tests that do not depend on the version of postgres.js. */
const ONCE = 'test/**/*.once.test.ts'
/** Tests of the node-postgres entry point. */
const PG = 'test/pg/**/*.test.ts'

const withServers = (name: string, include: string[], exclude: string[], more = {}) => ({
  name,
  include,
  exclude: [...exclude, '**/node_modules/**'],
  globalSetup: 'test/support/template.ts',
  // Importing the source again for each file would take longer than most files' tests.
  isolate: false,
  testTimeout: 60_000,
  hookTimeout: 60_000,
  ...more,
})

const onPostgresJs = (name: string, driverPackage: string) => ({
  resolve: { alias: [{ find: /^postgres$/, replacement: driverPackage }] },
  test: withServers(name, ['test/**/*.test.ts'], [UNIT, RELEASE, ONCE, PG], { env: { DRIVER_PACKAGE: driverPackage } }),
})

const sharedSuitesOnPg = {
  resolve: {
    alias: [
      { find: /^.*\/src\/index\.js$/, replacement: fileURLToPath(new URL('test/pg/shim/index.ts', import.meta.url)) },
    ],
  },
  test: withServers('driver pg', SHARED_SUITES, [UNIT, RELEASE, ONCE], { setupFiles: 'test/pg/shim/setup.ts' }),
}

const onLowestPg = {
  resolve: { alias: [{ find: /^pg(?=$|\/)/, replacement: 'pg-lowest' }] },
  test: withServers('pg-lowest', [PG], [RELEASE, ONCE], { env: { PG_PACKAGE: 'pg-lowest' } }),
}

const release = withServers('release', [RELEASE], [], {
  testTimeout: 300_000,
  hookTimeout: 120_000,
  env: { NEXT_TELEMETRY_DISABLED: '1', DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' },
})

export default defineConfig({
  test: {
    // The tests spend much of their time waiting for servers.
    maxWorkers: 4,
    projects: [
      { test: { name: 'unit', include: [UNIT], isolate: false, testTimeout: 30_000 } },
      { test: withServers('once', [ONCE, PG], [UNIT, RELEASE]) },
      onPostgresJs('driver 3', 'postgres3'),
      onPostgresJs('driver 4', 'postgres'),
      sharedSuitesOnPg,
      onPostgresJs('postgres-lowest', 'postgres-lowest'),
      onLowestPg,
      { test: release },
    ],
  },
})
