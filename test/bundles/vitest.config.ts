import { defineConfig } from 'vitest/config'

// From the repository's root, after `npm ci --prefix test/bundles`: npm run test:bundles
export default defineConfig({
  test: {
    include: ['test/bundles/*.smoke.ts'],
    globalSetup: 'test/support/template.ts',
    maxWorkers: 1,
    testTimeout: 300_000,
    hookTimeout: 120_000,
    env: { NEXT_TELEMETRY_DISABLED: '1', DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' },
  },
})
