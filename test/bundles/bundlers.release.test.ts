import { execFileSync } from 'node:child_process'
import { mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { describe, expect, test } from 'vitest'
import { freePort } from '../harness/ports.js'
import { sharedCluster, until } from '../support/index.js'
import { run, start } from '../support/processes.js'
import { DRIVERS, OFFLOADED, projects, SCHEMA, SCRIPT, tool, urlsOf, WINDOW_READ } from './project.js'

const cluster = sharedCluster({ replicas: 1, schema: SCHEMA })
const newProject = projects()

const node = (file: string) => run(process.execPath, [file], { env: urlsOf(cluster) })

const textIn = (folder: string) =>
  readdirSync(folder)
    .map((file) => readFileSync(join(folder, file), 'utf8'))
    .join('')

const LICENCE = 'The Regents of the University of California'

describe.each(DRIVERS)('beside %s, a read with a window frame is offloaded by', (driver) => {
  test.each(['esm', 'cjs'] as const)('an esbuild bundle in %s', async (format) => {
    const { write, deployed } = newProject(driver)
    const outfile = join(deployed, format === 'esm' ? 'main.mjs' : 'main.cjs')
    const entryPoints = [write('main.js', SCRIPT)]
    const { warnings } = await build({ entryPoints, outfile, format, bundle: true, minify: true, platform: 'node' })
    expect([warnings, await node(outfile)]).toEqual([[], OFFLOADED])
    expect(textIn(deployed)).toContain(LICENCE)
  })

  test('a webpack build', async () => {
    const { write, deployed, folder } = newProject(driver)
    const { default: webpack } = await import('webpack')
    const settings = { mode: 'production', target: 'node', context: folder, entry: write('main.js', SCRIPT) }
    const output = { path: deployed, filename: '[name].cjs' }
    const { errors, warnings } = await new Promise((resolve, reject) =>
      webpack({ ...settings, output }, (error, stats) => (error ? reject(error) : resolve(stats.toJson()))),
    )
    expect([errors, warnings, await node(join(deployed, 'main.cjs'))]).toEqual([[], [], OFFLOADED])
    expect(textIn(deployed)).toContain(LICENCE)
  })
})

const ON_PG = `import pg from 'postgres-resolver/pg'
  const client = new pg.Pool({ connectionString: process.env.PRIMARY, replicas: [process.env.REPLICA] })
  const query = async (text) => (await client.query(text)).rows`
const ON_POSTGRES_JS = `import postgres from 'postgres-resolver'
  const client = postgres(process.env.PRIMARY, { replicas: [process.env.REPLICA] })
  const query = (text) => client.unsafe(text)`

test.each([...DRIVERS, 'pg'])(
  'beside %s, a Next.js route offloads a window frame and sets the cookie',
  async (driver) => {
    const { write, folder } = newProject(driver)
    const modules = join(folder, 'node_modules')
    const ours = readdirSync(modules)
    // Turbopack follows no symbolic link out of the project.
    for (const name of readdirSync(tool('.')).filter(
      (name) => !/^(\.|@?(bun|oven|deno|workerd|cloudflare))/.test(name),
    ))
      if (!ours.includes(name)) execFileSync('cp', ['-R', tool(name), modules])
    mkdirSync(join(folder, 'app'))
    write(
      'app/route.js',
      `import { handler } from 'postgres-resolver/http'
      ${driver === 'pg' ? ON_PG : ON_POSTGRES_JS}
      export const GET = handler(client, async () => Response.json(await query(\`${WINDOW_READ}\`)))
      export const POST = handler(client, () => query('update items set id = 1').then(() => new Response()))`,
    )
    const next = join(modules, 'next/dist/bin/next')
    const options = { cwd: folder, env: { ...urlsOf(cluster), NODE_ENV: 'production' } }
    const built = await run(process.execPath, [next, 'build'], options)
    expect([built.code, built.stderr]).toEqual([0, ''])

    // Next.js's own server has to stay, and it leaves pg out of its builds. Everything of the library's has to be in the build.
    for (const name of driver === 'pg' ? ['postgres-resolver', 'cookie'] : ours)
      rmSync(join(modules, name), { recursive: true })
    const port = await freePort()
    const server = start(process.execPath, [next, 'start', '-H', '127.0.0.1', '-p', String(port)], options)
    const response = await until(() => fetch(`http://127.0.0.1:${port}`), 60)
    expect([await response.text(), server.output.stderr]).toEqual([`[${OFFLOADED.stdout.trim()}]`, ''])
    const { headers } = await fetch(`http://127.0.0.1:${port}`, { method: 'POST' })
    expect(headers.get('set-cookie')).toMatch(/^read_after=v1/)
  },
)
