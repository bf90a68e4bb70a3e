import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { ITEMS, sharedCluster } from '../support/index.js'
import { run } from '../support/processes.js'
import { install, pack } from './tarball.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })
const root = mkdtempSync(join(tmpdir(), 'only-pg-'))
afterAll(() => rmSync(root, { recursive: true, force: true }))

let write: ReturnType<typeof install>
beforeAll(() => {
  write = install(pack(root), root, ['pg', '@types/pg'])
  expect(existsSync(join(root, 'node_modules/postgres'))).toBe(false)
})

const node = (...args: string[]) =>
  run(process.execPath, args, { env: { PRIMARY: cluster.primary.url, REPLICA: cluster.replicas[0].url } })

const mainJob = (options: string, ending: string) => `
  const pool = new pg.Pool({ connectionString: process.env.PRIMARY, replicas: [process.env.REPLICA], max_wait: 10, ${options} })
  pool.query('insert into items default values returning id')
    .then(({ rows }) => pool.query('select pg_is_in_recovery() as standby from items where id = $1', [rows[0].id]))
    .then(({ rows }) => console.log(rows[0].standby, pool instanceof bare.Pool, pg.types === bare.types))
    .then(() => ${ending})`

const IMPORTS = "import bare from 'pg'; import pg from 'postgres-resolver/pg'"
const REQUIRES = "const bare = require('pg'), pg = require('postgres-resolver/pg')"

test.each([
  ['imported', 'job.mjs', IMPORTS, []],
  ['required', 'job.cjs', REQUIRES, []],
  ['required where ESM cannot be', 'job.cjs', REQUIRES, ['--no-experimental-require-module']],
])('with only pg beside it, the packed package, %s, reads its own write on a replica', async (_, file, head, flags) => {
  const ended = await node(...flags, write(file, `${head}\n${mainJob('', 'pool.end()')}`))
  expect(ended).toEqual({ code: 0, stdout: 'true true true\n', stderr: '' })
})

test('allowExitOnIdle lets the process exit', async () => {
  const job = mainJob('allowExitOnIdle: true, idleTimeoutMillis: 0', "pool.query('listen news')")
  expect(await node(write('idle.mjs', `${IMPORTS}\n${job}`))).toMatchObject({ code: 0, stdout: 'true true true\n' })
})

test.each([
  ['its idle time is up', 'idleTimeoutMillis: 300', 'null'],
  ['it has been discarded', 'idleTimeoutMillis: 600_000', 'pool.connect().then((client) => client.release(true))'],
])('an idle client keeps the process alive until %s', async (_, options, ending) => {
  const job = `${mainJob(options, ending)}\nprocess.on('exit', () => console.log(pool.totalCount))`
  expect(await node(write('alive.mjs', `${IMPORTS}\n${job}`))).toMatchObject({ code: 0, stdout: 'true true true\n0\n' })
})

test('its declarations need no postgres.js, as ESM or as CommonJS, and the examples in its manual compile', async () => {
  const consumer = `
    import type * as bare from 'pg'
    import pg, { Client, DatabaseError, Pool, type PoolClient, type PoolConfig, type QueryResult } from 'postgres-resolver/pg'
    import { middleware } from 'postgres-resolver/http'
    const config: PoolConfig = { max: 2, replicas: [process.env.REPLICA, { host: 'b', weight: 2 }] }
    const pool: pg.Pool = new Pool(config)
    export const same: [bare.Pool, bare.Pool, bare.Client] = [pool, pool.replica, new Client({ replicas: [] })]
    export const client: Promise<PoolClient> = pool.connect()
    export const result: Promise<QueryResult<{ id: number }>> = pool.transaction((tx) => tx.query<{ id: number }>('select'))
    export const others = [middleware(pool), pg.withOptions(config).Pool, (error: unknown) => error instanceof DatabaseError]
    // @ts-expect-error: not a balancer
    new pg.Pool({ balancer: 'fastest' })`
  const blocks = [...readFileSync('docs/node-postgres.md', 'utf8').matchAll(/```ts\n(.*?)```/gs)]
  const files = [
    write('consumer.mts', consumer),
    write('consumer.cts', consumer),
    ...blocks.map(([, code], index) => write(`manual-${index}.mts`, code)),
  ]
  const flags = '--ignoreConfig --noEmit --strict --module nodenext --target es2022 --types node'.split(' ')
  const compiled = await run(resolve('node_modules/.bin/tsc'), [...flags, ...files], { cwd: root })
  expect(compiled).toMatchObject({ code: 0, stdout: '' })
})
