import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { giveToServerUser, serverUser } from '../test/harness/binaries.js'
import { freePort } from '../test/harness/ports.js'
import { until } from '../test/harness/until.js'
import { bare } from './drivers.js'
import { atEnd, trusted } from './setting.js'

const env = { PATH: `${process.env.PATH}:/usr/sbin` }

export const hasPgpool = spawnSync('pgpool', ['--version'], { env }).status === 0

/** Pgpool-II in front of a cluster, balancing each statement over the standbys. It logs in as the superuser. */
export async function startPgpool({ root, primary, replicas }) {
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
  const child = spawn('pgpool', ['-n', '-f', join(folder, 'pgpool.conf')], { ...serverUser, env, stdio: 'ignore' })
  const exited = once(child, 'exit')
  const stop = () => child.kill('SIGQUIT')
  process.on('exit', stop)
  atEnd(() => process.off('exit', stop) && stop() && exited)

  const { url } = trusted({ port })
  const probe = bare({ url }, { max: 1, backoff: 0.05 })
  await until(() => probe`select 1`)
  await probe.end()
  return { url }
}
