import { defineConfig } from 'vitest/config'

const PACKAGES = { 3: 'postgres3', 4: 'postgres', lowest: 'postgres-lowest' }
const drivers = (process.env.DRIVERS ?? '3,4').split(',')

/** These need no server. */
const UNIT = ['test/**/*.unit.test.ts']
/** These do not depend on the version of postgres.js. */
const ONCE = ['test/{package,pg}/**/*.test.ts', 'test/**/*.once.test.ts']

const withServers = { globalSetup: 'test/support/template.ts', testTimeout: 60_000, hookTimeout: 60_000 }

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      { test: { name: 'unit', include: UNIT, isolate: false, testTimeout: 30_000 } },
      { test: { name: 'once', include: ONCE, exclude: [...UNIT, '**/node_modules/**'], ...withServers } },
      ...drivers.map((driver) => ({
        resolve: { alias: [{ find: /^postgres$/, replacement: PACKAGES[driver] }] },
        test: {
          name: `driver ${driver}`,
          include: ['test/**/*.test.ts'],
          exclude: [...UNIT, ...ONCE, '**/node_modules/**'],
          env: { DRIVER_PACKAGE: PACKAGES[driver] },
          ...withServers,
        },
      })),
    ],
  },
})
