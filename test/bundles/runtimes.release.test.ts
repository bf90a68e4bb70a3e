import { execFileSync } from 'node:child_process'
import { chmodSync, cpSync } from 'node:fs'
import { builtinModules } from 'node:module'
import { join } from 'node:path'
import { build } from 'esbuild'
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { giveToServerUser } from '../harness/binaries.js'
import { freePort } from '../harness/ports.js'
import { sharedCluster, until } from '../support/index.js'
import { run, start } from '../support/processes.js'
import { DRIVERS, OFFLOADED, projects, SCHEMA, SCRIPT, tool, urlsOf } from './project.js'

const cluster = sharedCluster({ replicas: 1, schema: SCHEMA })
const newProject = projects()
const certificate = () => join(cluster.root, 'server.crt')

beforeAll(async () => {
  const key = join(cluster.root, 'server.key')
  const request =
    'req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1'
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', certificate()], { stdio: 'ignore' })
  chmodSync(key, 0o600)
  giveToServerUser(key)
  for (const server of cluster.servers) await server.set({ ssl: 'on', ssl_key_file: key, ssl_cert_file: certificate() })
})

/** A worker that makes a client for each request, as workerd demands. `/bare` is the driver alone. */
const worker = (ssl: string | false) => `import driver from 'postgres'
  import postgres from 'postgres-resolver'
  const { PRIMARY, REPLICA } = ${JSON.stringify(urlsOf(cluster))}
  const ssl = ${JSON.stringify(ssl)}
  export default {
    async fetch(request) {
      const sql = request.url.endsWith('/bare') ? driver(PRIMARY, { ssl }) : postgres(PRIMARY, { ssl, replicas: [REPLICA] })
      try {
        const [{ standby }] = await sql\`select pg_is_in_recovery() as standby from items limit 1\`
        const [{ tls }] = await sql\`select ssl as tls from pg_stat_ssl where pid = pg_backend_pid()\`
        const [{ id }] = await sql\`insert into items values (\${Math.floor(Math.random() * 1e9)}) returning id\`
        const { length: found } = await sql\`select from items where id = \${id}\`
        return Response.json({ standby, tls, found })
      } catch (error) {
        return Response.json({ error: error.stack })
      } finally {
        await sql.end()
      }
    },
  }`

const workerdConfig = (port: number) => `using Workerd = import "/workerd/workerd.capnp";
  const config :Workerd.Config = (
    services = [
      (name = "main", worker = (
        modules = [(name = "worker.js", esModule = embed "worker.js")],
        compatibilityDate = "2025-10-01", compatibilityFlags = ["nodejs_compat"], globalOutbound = "loopback")),
      (name = "loopback", network = (allow = ["local"], tlsOptions = (trustedCertificates = [embed "server.crt"]))),
    ],
    sockets = [(name = "http", address = "127.0.0.1:${port}", http = (), service = "main")],
  );`

describe.each(DRIVERS)('beside %s,', (driver) => {
  test.each([
    ['bun', ['--no-install']],
    ['deno', ['run', '--allow-net=127.0.0.1', '--allow-env', '--allow-read', '--allow-sys', '--cached-only']],
  ])('%s offloads a read with a window frame', async (runtime, flags) => {
    const { write, folder } = newProject(driver)
    const options = { cwd: folder, env: { ...urlsOf(cluster), DENO_DIR: join(folder, '.deno') } }
    expect(await run(tool(`.bin/${runtime}`), [...flags, write('main.js', SCRIPT)], options)).toEqual(OFFLOADED)
  })

  test.each([false, 'require'] as const)('workerd splits reads from writes with ssl: %s', async (ssl) => {
    const { write, folder } = newProject(driver)
    await build({
      entryPoints: [write('main.js', worker(ssl))],
      outfile: join(folder, 'worker.js'),
      bundle: true,
      format: 'esm',
      conditions: ['workerd', 'worker', 'browser'],
      external: ['node:*', 'cloudflare:*', ...builtinModules],
    })
    cpSync(certificate(), join(folder, 'server.crt'))
    const port = await freePort()
    const { child, output } = start(tool('.bin/workerd'), ['serve', write('config.capnp', workerdConfig(port))])
    // On SIGTERM it would wait for a request that hangs.
    onTestFinished(() => void child.kill('SIGKILL'))
    const get = (path: string) => fetch(`http://127.0.0.1:${port}${path}`, { signal: AbortSignal.timeout(10_000) })

    const expected = { tls: ssl !== false, found: 1 }
    const bare = await until(() => get('/bare').then((response) => response.json()))
    expect(bare).toEqual({ ...expected, standby: false })
    for (let request = 0; request < 2; request++)
      expect(await (await get('/')).text(), output.stderr).toBe(JSON.stringify({ standby: true, ...expected }))
  })
})
