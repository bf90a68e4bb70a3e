import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Redis from 'ioredis'
import { freePort } from './ports.js'
import { hasProgram, PROGRAM_PATH } from './programs.js'
import { until } from './until.js'

const PROGRAM = ['redis-server', 'valkey-server'].find(hasProgram)

/** For `test.runIf`. Always true in CI. */
export const hasRedis = PROGRAM !== undefined
if (!hasRedis) console.warn('Skipping the tests of write_log: neither redis-server nor valkey-server is installed.')

const running = new Set<ChildProcess>()
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL')
})

/** A Redis or Valkey server on loopback that saves only when told to. `flags` are further arguments for it. */
export async function startRedis(...flags: string[]) {
  const port = await freePort()
  const folder = mkdtempSync(join(tmpdir(), 'postgres-resolver-redis-'))
  let child: ChildProcess | undefined

  /** Sends one command on a connection of its own. */
  async function command(name: string, ...args: (string | number)[]) {
    const options = { lazyConnect: true, retryStrategy: null, enableReadyCheck: false, disconnectTimeout: 0 }
    const client = new Redis(port, '127.0.0.1', options).on('error', () => {})
    try {
      await client.connect()
      return await client.call(name, ...args)
    } finally {
      client.disconnect()
    }
  }

  async function start() {
    const settings = ['--port', `${port}`, '--bind', '127.0.0.1', '--dir', folder, '--save', '']
    child = spawn(PROGRAM, [...settings, '--repl-diskless-sync-delay', '0', ...flags], {
      stdio: 'ignore',
      env: { ...process.env, PATH: PROGRAM_PATH },
    })
    running.add(child)
    await until(() => command('PING'))
  }

  async function kill() {
    if (!running.delete(child)) return
    if (child.kill('SIGKILL')) await once(child, 'exit')
  }

  await start()
  return {
    port,
    url: `redis://127.0.0.1:${port}`,
    command,
    start,
    kill,
    freeze: () => void child.kill('SIGSTOP'),
    thaw: () => void child.kill('SIGCONT'),
    async stop() {
      await kill()
      rmSync(folder, { recursive: true, force: true })
    },
  }
}
