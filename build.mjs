import { execSync } from 'node:child_process'
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { build } from 'esbuild'
import { writeCommonJs } from './build/commonjs.mjs'
import { embedWasm } from './build/embed-wasm.mjs'
import { noticesFor } from './build/notices.mjs'

/** Each file in dist, with its source. These need postgres.js, whose version 4 is ESM only. */
const ESM_ONLY = {
  index: 'src/index.ts',
  'sharding/index': 'src/integrations/sharding/index.ts',
  'cli/main': 'src/integrations/cli/main.ts',
}
const ALSO_COMMONJS = {
  'pg/index': 'src/drivers/pg/index.ts',
  register: 'src/integrations/preload/register.ts',
  resolvers: 'src/integrations/preload/resolvers.ts',
  'http/index': 'src/integrations/http/index.ts',
  'telemetry/prometheus': 'src/integrations/metrics/prometheus.ts',
  'telemetry/opentelemetry': 'src/integrations/metrics/opentelemetry.ts',
}

/** Copied into dist: libpg-query for the sake of bundlers, and lru-cache since each further file slows the import. */
const INLINED = ['libpg-query', 'lru-cache']

const { dependencies, peerDependencies } = JSON.parse(readFileSync('package.json', 'utf8'))

rmSync('dist', { recursive: true, force: true })
// Node takes about five times as long to import the source as separate modules.
const { metafile } = await build({
  entryPoints: { ...ESM_ONLY, ...ALSO_COMMONJS },
  outdir: 'dist',
  chunkNames: '[name]-[hash]',
  bundle: true,
  splitting: true,
  external: Object.keys({ pg: '', ...dependencies, ...peerDependencies }).filter((name) => !INLINED.includes(name)),
  mainFields: ['module', 'main'],
  plugins: [embedWasm],
  format: 'esm',
  platform: 'node',
  target: 'node20',
  sourcemap: true,
  sourcesContent: false,
  metafile: true,
})
writeFileSync('dist/THIRD_PARTY_LICENSES.txt', noticesFor(INLINED))
execSync('npx --no-install tsc', { stdio: 'inherit' })
writeCommonJs(Object.keys(ALSO_COMMONJS), metafile)
