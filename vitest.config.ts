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

/** The suites that go deepest into what differs between the versions of postgres.js. */
const VERSION_SUITES = ['test/adapters/*.test.ts', 'test/client/{contract,copy,end,nodes,transports}.test.ts']
const ALL_SUITES = ['test/**/*.test.ts']

const onPostgresJs = (name: string, driverPackage: string, include: string[], exclude: string[] = []) => ({
  resolve: { alias: [{ find: /^postgres$/, replacement: driverPackage }] },
  test: withServers(name, include, [UNIT, RELEASE, ONCE, PG, ...exclude], { env: { DRIVER_PACKAGE: driverPackage } }),
})

const SHIM = {
  find: /^.*\/src\/index\.js$/,
  replacement: fileURLToPath(new URL('test/pg/shim/index.ts', import.meta.url)),
}
const LOWEST_PG = { find: /^pg(?=$|\/)/, replacement: 'pg-lowest' }

const sharedSuitesOnPg = (name: string, alias: object[], env = {}) => ({
  resolve: { alias: [SHIM, ...alias] },
  test: withServers(name, SHARED_SUITES, [UNIT, RELEASE, ONCE], { setupFiles: 'test/pg/shim/setup.ts', env }),
})

const onLowestPg = {
  resolve: { alias: [LOWEST_PG] },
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
      onPostgresJs('driver 4', 'postgres', ALL_SUITES),
      onPostgresJs('driver 3 adapter', 'postgres3', VERSION_SUITES),
      onPostgresJs('driver 3', 'postgres3', ALL_SUITES, VERSION_SUITES),
      sharedSuitesOnPg('driver pg', []),
      onPostgresJs('postgres-lowest adapter', 'postgres-lowest', VERSION_SUITES),
      onPostgresJs('postgres-lowest', 'postgres-lowest', ALL_SUITES, VERSION_SUITES),
      sharedSuitesOnPg('pg-lowest shared', [LOWEST_PG], { PG_PACKAGE: 'pg-lowest' }),
      onLowestPg,
      { test: release },
    ],
  },
})
