import { execFileSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { build } from 'esbuild'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { freePort } from '../harness/ports.js'
import { urlFor } from '../harness/server.js'
import { relayTo, sharedCluster } from '../support/index.js'
import { run } from '../support/processes.js'
import { install, pack } from './tarball.js'

const cluster = sharedCluster({ replicas: 1, schema: 'create table items (id int)' })
const root = mkdtempSync(join(tmpdir(), 'consumers-'))
afterAll(() => rmSync(root, { recursive: true, force: true }))

const SCRIPT = `
  const sql = postgres(process.env.PRIMARY, { replicas: [process.env.REPLICA] })
  sql\`select pg_is_in_recovery() as standby, count(*) from items\`.then(([row]) => {
    console.log(row.standby, typeof postgres.camel, typeof postgres.ResolverError)
    return sql.end()
  })`
const SPLITS = { code: 0, stdout: 'true object function\n', stderr: '' }

const node = (file, env = {}) =>
  run(process.execPath, [file], { env: { PRIMARY: cluster.primary.url, REPLICA: cluster.replicas[0].url, ...env } })

const FOR_EXAMPLES = ['@types/node', 'prom-client', '@opentelemetry/api', 'drizzle-orm', 'kysely-postgres-js']

const packagesIn = (entry: string) =>
  entry.startsWith('@') ? readdirSync(join('node_modules', entry)).map((name) => `${entry}/${name}`) : entry

function link(target: string, path: string) {
  mkdirSync(dirname(path), { recursive: true })
  symlinkSync(target, path)
}

let tarball: string
beforeAll(() => {
  tarball = pack(root)
})

describe.each(['postgres', 'postgres3', 'postgres-lowest'])('the tarball, beside %s,', (driver) => {
  const folder = join(root, driver)
  let write: ReturnType<typeof install>
  beforeAll(() => {
    write = install(tarball, folder, ['postgres', ...FOR_EXAMPLES], driver)
  })

  test('splits reads as ESM and as CommonJS', async () => {
    expect(await node(write('a.mjs', `import postgres from 'postgres-resolver'\n${SCRIPT}`))).toEqual(SPLITS)
    const required = await node(write('a.cjs', `const postgres = require('postgres-resolver')\n${SCRIPT}`))
    expect(required).toMatchObject({ code: 0, stdout: SPLITS.stdout })
  })

  test.each(['esm', 'cjs'])('splits reads in silence as an %s bundle without the .wasm file', async (format) => {
    const outfile = join(root, `${driver}-bundle.${format === 'esm' ? 'mjs' : 'cjs'}`)
    const entry = write('entry.mjs', `import postgres from 'postgres-resolver'\n${SCRIPT}`)
    const { warnings } = await build({
      entryPoints: [entry],
      outfile,
      format,
      bundle: true,
      platform: 'node',
      logLevel: 'silent',
    })
    expect([warnings, await node(outfile)]).toEqual([[], SPLITS])
  })

  test('compiles the WebAssembly for the first read, and not for an import or a plain client', async () => {
    const script = `let compiled = 0
      const { compile } = WebAssembly
      WebAssembly.compile = (bytes) => (compiled++, compile(bytes))
      const { default: postgres } = await import('postgres-resolver')
      for (const options of [{}, { replicas: [process.env.REPLICA] }, { replicas: [process.env.REPLICA] }]) {
        const sql = postgres(process.env.PRIMARY, options)
        await sql\`select sum(1) over (rows between 1 preceding and current row) from items\`
        console.log(compiled)
        await sql.end()
      }`
    expect(await node(write('lazy.mjs', script))).toEqual({ code: 0, stdout: '0\n1\n1\n', stderr: '' })
  })

  test('lets the process exit while it probes a dead node and a silent one', async () => {
    const silent = await relayTo(cluster.replicas[0])
    silent.silence()
    const script = `import postgres from 'postgres-resolver'
      const logger = { debug() {}, info() {}, warn() {}, error() {} }
      const sql = postgres(process.env.PRIMARY, { replicas: process.env.OTHERS, health: { timeout: 1000 }, logger })
      console.log((await sql.route('table items')).target)`
    const OTHERS = `${silent.url} ${urlFor(await freePort())}`
    expect(await node(write('exit.mjs', script), { OTHERS })).toEqual({ code: 0, stdout: 'replica\n', stderr: '' })
  })

  test('compiles for a strict TypeScript consumer, as do the examples in the docs', async () => {
    const compile = (files: string[], skipLibCheck: boolean) => {
      const compilerOptions = {
        strict: true,
        noEmit: true,
        module: 'nodenext',
        target: 'esnext',
        types: ['node'],
        skipLibCheck,
      }
      return run(resolve('node_modules/.bin/tsc'), [
        '-p',
        write('tsconfig.json', JSON.stringify({ compilerOptions, files })),
      ])
    }
    const consumer = write('consumer.ts', readFileSync('test/release/consumer.ts', 'utf8'))
    expect(await compile([consumer], false)).toMatchObject({ code: 0, stdout: '' })

    const pages = [
      'README.md',
      ...readdirSync('docs')
        .filter((name) => name.endsWith('.md'))
        .map((name) => `docs/${name}`),
    ]
    const snippets = pages.flatMap((page) =>
      [...readFileSync(page, 'utf8').matchAll(/```ts\n(.*?)```/gs)].map(([, code], index) =>
        write(`${page.replace('/', '-')}-${index}.ts`, `${code}\nexport {}`),
      ),
    )
    const given = write(
      'given.d.ts',
      "declare const sql: import('postgres-resolver').ResolverSql\ndeclare const postgres: typeof import('postgres-resolver').default",
    )
    for (const example of ['orders', 'http-server'])
      cpSync(join('examples', example), join(folder, example), { recursive: true })
    // What names no type of the driver needs no copy.
    for (const name of readdirSync('node_modules').flatMap(packagesIn))
      if (!existsSync(join(folder, 'node_modules', name)))
        link(resolve('node_modules', name), join(folder, 'node_modules', name))
    expect(snippets.length).toBeGreaterThan(10)
    expect(await compile([given, ...snippets, 'orders/main.ts', 'http-server/server.ts'], true)).toMatchObject({
      code: 0,
      stdout: '',
    })
  })
})

test('the tarball has the licence of everything that the build copies into it', () => {
  const notices = execFileSync('tar', ['xzOf', tarball, 'package/dist/THIRD_PARTY_LICENSES.txt']).toString()
  const sources = readdirSync('dist')
    .filter((name) => name.endsWith('.js.map'))
    .flatMap((name) => JSON.parse(readFileSync(join('dist', name), 'utf8')).sources)
  const copied = new Set(sources.flatMap((path) => /node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(path)?.[1] ?? []))
  expect([...notices.matchAll(/^== (\S+)/gm)].map(([, name]) => name)).toEqual([...copied].sort())
  expect(notices).toContain('PostgreSQL Global Development Group')
})
