import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { afterAll, beforeAll } from 'vitest'
import { install, pack } from '../release/tarball.js'

export const DRIVERS = ['postgres', 'postgres3']

export const tool = (path: string) => resolve('test/bundles/node_modules', path)

/** Only libpg-query knows window frames, so this read stays on the primary wherever the WebAssembly was lost. */
export const WINDOW_READ = `select pg_is_in_recovery() as standby,
  (sum(1) over (rows between 1 preceding and current row))::int as sum from items limit 1`

export const SCHEMA = 'create table items (id int); insert into items values (1)'

/** Gives a function that makes a new project, with the packed library and a driver installed. */
export function projects() {
  const root = mkdtempSync(join(tmpdir(), 'bundles-'))
  let tarball: string
  beforeAll(() => {
    tarball = pack(root)
  })
  afterAll(() => rmSync(root, { recursive: true, force: true }))
  return (driver: string) => {
    const home = mkdtempSync(join(root, 'project-'))
    const folder = join(home, 'source')
    // `deployed` has no node_modules in it or above it.
    return {
      folder,
      deployed: join(home, 'deployed'),
      write: install(tarball, folder, [driver === 'pg' ? 'pg' : 'postgres'], driver),
    }
  }
}

export const SCRIPT = `import postgres from 'postgres-resolver'
const sql = postgres(process.env.PRIMARY, { replicas: [process.env.REPLICA] })
sql\`${WINDOW_READ}\`.then(([row]) => {
  console.log(JSON.stringify(row))
  return sql.end()
})`

export const OFFLOADED = { code: 0, stdout: '{"standby":true,"sum":1}\n', stderr: '' }

export const urlsOf = (cluster) => ({ PRIMARY: cluster.primary.url, REPLICA: cluster.replicas[0].url })
