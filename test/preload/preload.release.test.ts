import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { buildSync } from 'esbuild'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { freePort } from '../harness/ports.js'
import { LOGIN, urlFor } from '../harness/server.js'
import { install, pack } from '../release/tarball.js'
import { sharedCluster } from '../support/index.js'
import { run } from '../support/processes.js'

/** OTHER_NODES lists further Node executables to try, separated as in PATH. */
const NODES = [process.execPath, ...(process.env.OTHER_NODES?.split(delimiter).filter(Boolean) ?? [])]

const REGISTER = 'postgres-resolver/register'
const places = (name: string) => `create table places as select '${name}' as name; grant select on places to public`

const cluster = sharedCluster({ replicas: 1, schema: places('app') })
const unrelated = sharedCluster({ replicas: 1, schema: places('unrelated'), template: undefined })

const folder = mkdtempSync(join(tmpdir(), 'preload-'))
const inRoot = createRequire(import.meta.url).resolve
let tarball: string
let write: (name: string, text: string) => string

/** A package that brings its own copies of the drivers, optionally under another version number. */
function addPackage(name: string, copies: Record<string, [source: string, version?: string]>) {
  const root = join(folder, 'node_modules', name)
  mkdirSync(root, { recursive: true })
  for (const [driver, [source, version]] of Object.entries(copies)) {
    const manifest = join(root, 'node_modules', driver, 'package.json')
    cpSync(join('node_modules', source), join(manifest, '..'), { recursive: true })
    if (version) writeFileSync(manifest, JSON.stringify({ ...JSON.parse(readFileSync(manifest, 'utf8')), version }))
  }
  writeFileSync(join(root, 'required.cjs'), `module.exports = { pg: require('pg'), postgres: require('postgres') }`)
  writeFileSync(
    join(root, 'imported.mjs'),
    `export { default as pg } from 'pg'; export { default as postgres } from 'postgres'`,
  )
}

/** Each of these reads until a replica answers, or gives the last answer. */
const HELPERS = `
  const url = process.env.DATABASE_URL
  const TEXT = 'select name, current_user as role, pg_is_in_recovery() as standby from places'
  async function repeat(read, tries = Number(process.env.TRIES)) {
    for (let row; ; await new Promise((resolve) => setTimeout(resolve, 20)))
      if ((row = await read()).standby || --tries === 0) return { ...row }
  }
  const onPool = (pool) => repeat(async () => (await pool.query(TEXT)).rows[0]).finally(() => pool.end())
  const onClient = (client) => client.connect().then(() => onPool(client))
  const onSql = (sql) => repeat(async () => (await sql\`\${sql.unsafe(TEXT)}\`)[0]).finally(() => sql.end())
  const print = (value) => console.log(JSON.stringify(value))
`

beforeAll(async () => {
  tarball = pack(folder)
  write = install(tarball, folder, ['pg', 'postgres'])
  addPackage('older', { pg: ['pg-lowest'], postgres: ['postgres3'] })
  addPackage('ancient', { pg: ['pg-lowest', '8.7.0'], postgres: ['postgres3', '3.3.0'] })
  const { admin } = cluster.primary
  await admin.unsafe(`create role guest login password 'guest'`)
  await admin.unsafe(`create database other owner ${LOGIN.user}`)
  const other = cluster.primary.connect('other')
  await other.unsafe(places('other')).finally(() => other.end())
  await cluster.caughtUp()
})
afterAll(() => rmSync(folder, { recursive: true }))

async function runProgram(
  name: string,
  text: string,
  { node = process.execPath, flags = ['--import', REGISTER], env = {} } = {},
) {
  const variables = { DATABASE_URL: cluster.primary.url, REPLICA_URLS: cluster.replicas[0].url, TRIES: '500', ...env }
  const { stdout, stderr, code } = await run(node, [...flags, write(name, HELPERS + text)], {
    cwd: folder,
    env: variables,
  })
  expect(code, stderr).toBe(0)
  return {
    printed: JSON.parse(stdout),
    lines: stderr.split('\n').filter((line) => line.startsWith('postgres-resolver')),
    stderr,
  }
}

const ON_REPLICA = { name: 'app', role: 'app', standby: true }
const ON_PRIMARY = { ...ON_REPLICA, standby: false }

const BOTH_IMPORTED = `
  import pg from 'pg'
  import postgres from 'postgres'
  print([await onPool(new pg.Pool({ connectionString: url })), await onSql(postgres(url))])`

describe.each(NODES)('on %s', (node) => {
  test('every imported copy of both drivers is taken over, with one line for each', async () => {
    const { printed, lines } = await runProgram(
      'imports.mjs',
      `
      import pg, { Client, Pool } from 'pg'
      import postgres, { PostgresError } from 'postgres'
      import DeepClient from 'pg/lib/client.js'
      import ForeignPool from 'pg-pool'
      import * as older from 'older/imported.mjs'
      const config = { connectionString: url }
      if (Pool !== pg.Pool || DeepClient !== Client || PostgresError !== postgres.PostgresError) throw new Error('two classes')
      print(await Promise.all([
        onPool(new Pool(config)), onClient(new Client(url)), onPool(new ForeignPool(config)), onSql(postgres(url)),
        onPool(new older.pg.Pool(config)), onSql(older.postgres(url, { max: 2 })),
      ]))`,
      { node },
    )
    expect(printed).toEqual(Array(6).fill(ON_REPLICA))
    expect(lines).toHaveLength(4)
    expect(lines).toContain('postgres-resolver: took over pg 8.11.0, with 1 replica and strong consistency.')
  })

  test.each([
    ['--require', { flags: ['--require', REGISTER] }],
    ['NODE_OPTIONS', { flags: [], env: { NODE_OPTIONS: `--import ${REGISTER}` } }],
    ['both flags', { flags: ['--require', REGISTER, '--import', REGISTER] }],
  ])('under %s, so is every required copy', async (_, options) => {
    const { printed, lines } = await runProgram(
      'requires.cjs',
      `
      const DeepClient = require('pg/lib/client')
      const older = require('older/required.cjs')
      const config = { connectionString: url }
      if (DeepClient !== require('pg').Client) throw new Error('two classes')
      Promise.all([
        onClient(new DeepClient(config)), onPool(new (require('pg-pool'))(config)), onPool(new older.pg.Pool(config)),
        onSql(older.postgres(url)), onSql(require('postgres').default(url)),
        import('postgres').then((module) => onSql(module.default(url))),
      ]).then(print)`,
      { node, ...options },
    )
    expect(printed).toEqual(Array(6).fill(ON_REPLICA))
    expect(lines).toHaveLength(4)
  })

  test.each(['--import', '--require'])('under %s, a worker thread is covered', async (flag) => {
    write('worker.mjs', HELPERS + BOTH_IMPORTED)
    const main = `import { Worker } from 'node:worker_threads'\nnew Worker('./worker.mjs')`
    const { printed, stderr } = await runProgram('threads.mjs', main, { node, flags: [flag, REGISTER] })
    expect(printed).toEqual([ON_REPLICA, ON_REPLICA])
    expect(stderr).not.toContain('no driver')
  })

  const inEitherOrder = (other: string) =>
    [
      [other, REGISTER],
      [REGISTER, other],
    ].map((each) => [each.flatMap((name) => ['--import', name])])

  test.each(inEitherOrder(pathToFileURL(inRoot('tsx')).href))('it works beside tsx: %#', async (flags) => {
    const typed = `${BOTH_IMPORTED}\nconst typed: number = 1`
    expect((await runProgram('typed.mts', typed, { node, flags })).printed).toEqual([ON_REPLICA, ON_REPLICA])
  })

  test.each(inEitherOrder('./tracing.mjs'))('OpenTelemetry gets one span for each statement: %#', async (flags) => {
    const from = (name: string) => JSON.stringify(pathToFileURL(inRoot(`@opentelemetry/${name}`)))
    write(
      'tracing.mjs',
      `
      import { register } from 'node:module'
      import tracing from ${from('sdk-trace-base')}
      import instrumentation from ${from('instrumentation-pg')}
      register(${from('instrumentation/hook.mjs')})
      globalThis.exporter = new tracing.InMemorySpanExporter()
      const provider = new tracing.BasicTracerProvider({ spanProcessors: [new tracing.SimpleSpanProcessor(exporter)] })
      new instrumentation.PgInstrumentation().setTracerProvider(provider)`,
    )
    const { printed } = await runProgram(
      'traced.mjs',
      `
      import pg from 'pg'
      import postgres from 'postgres'
      const pool = new pg.Pool({ connectionString: url })
      const rows = [await onSql(postgres(url)), await repeat(async () => (await pool.query(TEXT)).rows[0])]
      await pool.query('select name from places')
      await pool.query('update places set name = name')
      await pool.end()
      const texts = exporter.getFinishedSpans().map(({ attributes }) => attributes['db.query.text'] ?? attributes['db.statement'])
      print([rows, texts.filter((text) => text && text !== TEXT)])`,
      { node, flags },
    )
    expect(printed).toEqual([
      [ON_REPLICA, ON_REPLICA],
      ['select name from places', 'update places set name = name'],
    ])
  })
})

describe("a pool that is not the replica's own", () => {
  const readAndWrite = `
    import pg from 'pg'
    import postgres from 'postgres'
    const [pool, sql] = [new pg.Pool({ connectionString: url }), postgres(url)]
    const codeOf = (query) => query.then(() => 'done', (error) => error.code)
    const writes = await Promise.all([pool.query('delete from places where false'), sql\`delete from places where false\`].map(codeOf))
    print([writes, await Promise.all([onPool(pool), onSql(sql)].map((read) => read.catch((error) => error.code)))])`

  test.each([
    ['in another database', () => cluster.primary.url.replace(/app$/, 'other'), { ...ON_REPLICA, name: 'other' }],
    [
      'as another role',
      () => `postgres://guest:guest@127.0.0.1:${cluster.primary.port}/app`,
      { ...ON_REPLICA, role: 'guest' },
    ],
  ])('reads the replica %s, as it would the primary', async (_, url, row) => {
    const { printed } = await runProgram('other.mjs', BOTH_IMPORTED, { env: { DATABASE_URL: url() } })
    expect(printed).toEqual([row, row])
  })

  test.each([
    ['an unrelated server', async () => unrelated.primary.url],
    ["an unrelated server's standby", async () => unrelated.replicas[0].url],
    ['the replica itself', async () => cluster.replicas[0].url],
    ['a server that is down', async () => urlFor(await freePort())],
  ])('answers on %s as without the preload', async (_, url) => {
    const env = { DATABASE_URL: await url(), TRIES: '50', POSTGRES_RESOLVER_OPTIONS: '{"consistency":"eventual"}' }
    const bare = await runProgram('unrelated.mjs', readAndWrite, { env, flags: [] })
    expect((await runProgram('unrelated.mjs', readAndWrite, { env })).printed).toEqual(bare.printed)
  })
})

test("a program's own options may have the names of ours", async () => {
  const { printed } = await runProgram(
    'names.mjs',
    `
    import pg from 'pg'
    import postgres from 'postgres'
    const own = { logger: true, retry: 3, health: 'good', primary: 'key', replicas: 2 }
    print([await onPool(new pg.Pool({ connectionString: url, ...own })), await onSql(postgres(url, own))])`,
  )
  expect(printed).toEqual([ON_REPLICA, ON_REPLICA])
})

test('a program that imports the resolver itself keeps its own options, and has one resolver for each client', async () => {
  const { printed } = await runProgram(
    'own.mjs',
    `
    import pg from 'postgres-resolver/pg'
    import postgres from 'postgres-resolver'
    import { resolvers } from 'postgres-resolver/resolvers'
    const [pool, sql] = [new pg.Pool({ connectionString: url, failover: false }), postgres(url)]
    await pool.query('select')
    print([resolvers().length, await onPool(pool), await onSql(sql)])`,
    { env: { TRIES: '10' } },
  )
  expect(printed).toEqual([2, ON_PRIMARY, ON_PRIMARY])
})

test('the resolvers can be reached for reports and scopes', async () => {
  const { printed } = await runProgram(
    'reach.mjs',
    `
    import pg from 'pg'
    import { onResolver, resolvers } from 'postgres-resolver/resolvers'
    const heard = []
    onResolver(({ database }) => heard.push(database))
    const pool = new pg.Pool({ connectionString: url })
    const read = async () => (await pool.query(TEXT)).rows[0]
    await repeat(read)
    const [resolver] = resolvers()
    const scoped = await resolver.with({ target: 'primary' }, read)
    const { nodes } = resolver.cluster.status()
    await pool.end()
    print([heard, scoped, nodes.map(({ role }) => role), resolvers().length])`,
  )
  expect(printed).toEqual([['app'], ON_PRIMARY, ['primary', 'replica'], 0])
})

test('without replicas nothing changes and nothing is printed', async () => {
  const { printed, stderr } = await runProgram(
    'plain.mjs',
    `
    import pg from 'pg'
    import postgres from 'postgres'
    print(['cluster' in new pg.Pool(), 'cluster' in postgres()])`,
    { env: { REPLICA_URLS: '' } },
  )
  expect([printed, stderr]).toEqual([[false, false], ''])
})

test('POSTGRES_RESOLVER_DISABLED keeps every read on the primary, even with a mistake in the variables', async () => {
  const env = { POSTGRES_RESOLVER_DISABLED: '1', POSTGRES_RESOLVER_OPTIONS: '{', TRIES: '10' }
  expect((await runProgram('disabled.mjs', BOTH_IMPORTED, { env })).printed).toEqual([ON_PRIMARY, ON_PRIMARY])
})

test('a version that is not supported runs untouched', async () => {
  const { printed, lines } = await runProgram(
    'ancient.mjs',
    `
    import { pg, postgres } from 'ancient/imported.mjs'
    const [pool, sql] = [new pg.Pool({ connectionString: url }), postgres(url)]
    print(['cluster' in pool, 'cluster' in sql, await onPool(pool), await onSql(sql)])`,
    { env: { TRIES: '1' } },
  )
  expect(printed).toEqual([false, false, ON_PRIMARY, ON_PRIMARY])
  expect(lines.sort()).toEqual([
    expect.stringContaining('left pg 8.7.0 untouched'),
    expect.stringContaining('left postgres 3.3.0 untouched'),
  ])
})

test('a bundled program runs untouched, and is told that no driver was found', async () => {
  const entry = write('unbundled.cjs', `module.exports = require('pg')`)
  buildSync({
    entryPoints: [entry],
    bundle: true,
    platform: 'node',
    external: ['pg-native'],
    outfile: join(folder, 'bundle.cjs'),
  })
  const program = `onPool(new (require('./bundle.cjs').Pool)({ connectionString: url })).then(print)`
  const { printed, lines } = await runProgram('bundled.cjs', program, { env: { TRIES: '1' } })
  expect([printed, lines]).toEqual([ON_PRIMARY, [expect.stringContaining('found no driver')]])
})

test('the preload needs no driver to be installed', async () => {
  const empty = mkdtempSync(join(folder, '..', 'preload-empty-'))
  install(tarball, empty, [])
  const env = { REPLICA_URL: cluster.replicas[0].url }
  const outcome = await run(process.execPath, ['--import', REGISTER, '-p', '1'], { cwd: empty, env })
  rmSync(empty, { recursive: true })
  expect(outcome).toEqual({ code: 0, stdout: '1\n', stderr: expect.stringContaining('found no driver') })
})

test('a mistake in the variables stops the program with one line', async () => {
  const env = { REPLICA_URLS: 'me:s3cret@two' }
  const { code, stdout, stderr } = await run(process.execPath, ['--import', REGISTER, '-p', '1'], { cwd: folder, env })
  expect([code, stdout]).toEqual([1, ''])
  expect(stderr).toMatch(/^postgres-resolver: cannot start: .*REPLICA_URLS\[0\] is not a connection URL.*\n$/)
})
