import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { serverUser } from './binaries.js'
import { freePort } from './ports.js'
import { hasProgram, PROGRAM_PATH } from './programs.js'
import { LOGIN, type Settings, urlFor } from './server.js'
import { until } from './until.js'

const env = { PATH: PROGRAM_PATH }

export const hasPgBouncer = hasProgram('pgbouncer')

const DEFAULTS: Settings = {
  listen_addr: '127.0.0.1',
  unix_socket_dir: '',
  auth_type: 'scram-sha-256',
  pool_mode: 'transaction',
  default_pool_size: 5,
  server_round_robin: 1,
  server_login_retry: 0.2,
}

const running = new Set<ChildProcess>()

process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL')
})

/** PgBouncer on loopback, in front of a server or a relay. The settings are its own, such as `pool_mode`. */
export async function startPgBouncer(server: { port: number }, settings: Settings = {}) {
  const port = await freePort()
  const folder = mkdtempSync(join(tmpdir(), 'postgres-resolver-pgbouncer-'))
  const [file, users] = [join(folder, 'pgbouncer.ini'), join(folder, 'users')]
  const lines = Object.entries({ ...DEFAULTS, ...settings, listen_port: port, auth_file: users })
    .map(([name, value]) => `${name} = ${value}\n`)
    .join('')
  chmodSync(folder, 0o755)
  writeFileSync(users, `"${LOGIN.user}" "${LOGIN.password}"\n`)
  writeFileSync(file, `[databases]\napp = host=127.0.0.1 port=${server.port}\n[pgbouncer]\n${lines}`)

  const child = spawn('pgbouncer', [...(serverUser ? ['-u', 'nobody'] : []), file], { env })
  const closed = once(child, 'close')
  running.add(child)
  let log = ''
  child.stderr.on('data', (data) => {
    log = (log + data).slice(-100_000)
  })

  async function close() {
    running.delete(child)
    child.kill('SIGKILL')
    await closed
    rmSync(folder, { recursive: true, force: true })
  }
  const started = until(() => log.includes('process up') || child.exitCode !== null)
  await Promise.race([started, closed])
  if (child.exitCode !== null) {
    await close()
    throw new Error(`PgBouncer did not start:\n${log}`)
  }
  return { port, url: urlFor(port), log: () => log, close }
}
