import { cpSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { sharedCluster } from '../support/index.js'
import { run } from '../support/processes.js'
import { install, pack } from './tarball.js'

const cluster = sharedCluster({ replicas: 1, schema: 'create table items (id int)' })
const root = mkdtempSync(join(tmpdir(), 'entry-points-'))
afterAll(() => rmSync(root, { recursive: true, force: true }))

let write: ReturnType<typeof install>
beforeAll(() => {
  write = install(pack(root), root, ['postgres'])
  cpSync(join(root, 'node_modules/postgres-resolver'), join(root, 'node_modules/copy'), { recursive: true })
})

const node = (...args: string[]) =>
  run(process.execPath, args, { env: { PRIMARY: cluster.primary.url, REPLICA: cluster.replicas[0].url } })

test.each([
  ['imported', "await import('postgres-resolver/http')", []],
  ['required', "require('postgres-resolver/http')", []],
  ['required where ESM cannot be', "require('postgres-resolver/http')", ['--no-experimental-require-module']],
  ['from a second copy, as after a hot reload', "await import('copy/http')", []],
])('the http entry point, %s, sees the writes of an imported client', async (_, http, flags) => {
  const script = `import { createRequire } from 'node:module'
    import postgres from 'postgres-resolver'
    const require = createRequire(import.meta.url)
    const sql = postgres(process.env.PRIMARY, { replicas: [process.env.REPLICA] })
    const respond = (${http}).handler(sql, () => sql\`insert into items values (1)\`.then(() => new Response()))
    console.log((await respond(new Request('http://localhost/'))).headers.has('x-read-after'))
    await sql.end()`
  expect(await node(...flags, write('http.js', script))).toMatchObject({ code: 0, stdout: 'true\n' })
})
