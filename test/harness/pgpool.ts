import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { giveToServerUser, serverUser } from './binaries.js'
import { freePort } from './ports.js'
import { PROGRAM_PATH } from './programs.js'

/** Pgpool-II in front of a cluster, balancing each statement over the standbys. It takes a moment to accept logins. */
export async function launchPgpool({ root, primary, replicas }) {
  const [folder, port] = [mkdtempSync(join(root, 'pgpool-')), await freePort()]
  giveToServerUser(folder)
  const backends = [primary, ...replicas].flatMap((server, index) => [
    [`backend_hostname${index}`, '127.0.0.1'],
    [`backend_port${index}`, server.port],
    [`backend_weight${index}`, index === 0 ? 0 : 1],
  ])
  const settings = {
    ...Object.fromEntries(backends),
    backend_clustering_mode: 'streaming_replication',
    listen_addresses: '127.0.0.1',
    port,
    pcp_listen_addresses: '127.0.0.1',
    pcp_port: await freePort(),
    socket_dir: folder,
    pcp_socket_dir: folder,
    logdir: folder,
    pid_file_name: join(folder, 'pgpool.pid'),
    pool_passwd: '',
    sr_check_user: 'postgres',
    health_check_user: 'postgres',
    health_check_period: 1,
    statement_level_load_balance: 'on',
    allow_sql_comments: 'on',
  }
  const lines = Object.entries(settings).map(
    ([name, value]) => `${name} = ${typeof value === 'number' ? value : `'${value}'`}\n`,
  )
  writeFileSync(join(folder, 'pgpool.conf'), lines.join(''))
  const options = { ...serverUser, env: { PATH: PROGRAM_PATH }, stdio: 'ignore' as const }
  const child = spawn('pgpool', ['-n', '-f', join(folder, 'pgpool.conf')], options)
  const exited = once(child, 'exit')
  const kill = () => child.kill('SIGQUIT')
  process.on('exit', kill)
  return { port, close: async () => void (process.off('exit', kill) && kill() && (await exited)) }
}
