import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, openSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { onTestFinished } from 'vitest'
import { giveToServerUser, serverUser } from '../harness/binaries.js'
import { freePort } from '../harness/ports.js'
import { PROGRAM_PATH } from '../harness/programs.js'
import { LOGIN, urlFor } from '../harness/server.js'
import { driver, until } from '../support/index.js'

/** The folder on the PATH may hold only links to a few programs, and Patroni needs pg_rewind and its like too. */
const binFolder = () => dirname(realpathSync(join(process.env.POSTGRES_BIN, 'initdb')))

/** Three Patroni members, etcd and HAProxy on loopback, which end with the test. */
export async function startPatroni(schema: string) {
  const root = mkdtempSync(join(tmpdir(), 'postgres-resolver-patroni-'))
  giveToServerUser(root)
  const children: ChildProcess[] = []
  function launch(name: string, program: string, args: string[]) {
    const log = openSync(join(root, `${name}.log`), 'a')
    const env = { PATH: PROGRAM_PATH, HOME: root, LC_ALL: 'C' }
    const child = spawn(program, args, { ...serverUser, cwd: root, env, stdio: ['ignore', log, log] })
    children.push(child)
    return child
  }
  const kill = async (child: ChildProcess) => void (child.kill('SIGKILL') && (await once(child, 'exit')))

  const [etcdPort, peerPort, writerPort, readerPort] = [
    await freePort(),
    await freePort(),
    await freePort(),
    await freePort(),
  ]
  const members = []
  for (const name of ['a', 'b', 'c']) {
    const [port, apiPort, folder] = [await freePort(), await freePort(), join(root, name)]
    const file = join(root, `${name}.yml`)
    writeFileSync(file, JSON.stringify(configurationOf({ name, port, apiPort, folder, etcdPort })))
    let agent: ChildProcess
    members.push({
      name,
      port,
      apiPort,
      url: urlFor(port),
      startAgent: () => {
        agent = launch(name, 'patroni', [file])
      },
      killAgent: () => kill(agent),
      async killServer() {
        const pidFile = join(folder, 'postmaster.pid')
        if (!existsSync(pidFile)) return
        process.kill(Number.parseInt(readFileSync(pidFile, 'utf8'), 10), 'SIGQUIT')
        await until(() => !existsSync(pidFile))
      },
      is: (role: string) =>
        fetch(`http://127.0.0.1:${apiPort}/${role}`).then(
          ({ ok }) => ok,
          () => false,
        ),
      async query(text: string, database = 'app') {
        const sql = driver({ host: '127.0.0.1', port, user: 'postgres', database, max: 1, connect_timeout: 5 })
        return sql.unsafe(text).finally(() => sql.end({ timeout: 0 }))
      },
    })
  }
  onTestFinished(async ({ task }) => {
    await Promise.all(children.map(kill))
    await Promise.allSettled(members.map((member) => member.killServer()))
    const tailOf = ({ name }) =>
      readFileSync(join(root, `${name}.log`), 'utf8')
        .match(/^\d{4}-(?!.*(no action|WARNING)).*/gm)
        ?.slice(-25)
        .join('\n')
    if (task.result?.state === 'fail') console.error(members.map(tailOf).join('\n\n'))
    rmSync(root, { recursive: true, force: true, maxRetries: 10 })
  })

  const [clientUrl, peerUrl] = [etcdPort, peerPort].map((port) => `http://127.0.0.1:${port}`)
  launch('etcd', 'etcd', [
    `--data-dir=${join(root, 'etcd')}`,
    `--listen-client-urls=${clientUrl}`,
    `--advertise-client-urls=${clientUrl}`,
    `--listen-peer-urls=${peerUrl}`,
    `--initial-advertise-peer-urls=${peerUrl}`,
    `--initial-cluster=default=${peerUrl}`,
  ])
  await until(async () => (await fetch(`${clientUrl}/health`)).ok, 30)
  for (const member of members) member.startAgent()
  writeFileSync(
    join(root, 'haproxy.cfg'),
    haproxyConfigurationOf(members, { primary: writerPort, replica: readerPort }),
  )
  launch('haproxy', 'haproxy', ['-db', '-f', join(root, 'haproxy.cfg')])

  const slowly = <T>(condition: () => Promise<T>) =>
    until(() => new Promise((resolve) => setTimeout(resolve, 250)).then(condition), 90)
  const leader = () =>
    slowly(async () => {
      for (const member of members) if (await member.is('primary')) return member
    })
  /** Resolves to the leader, once both other members are streaming from it. */
  const whole = () =>
    slowly(async () => {
      const member = await leader()
      const streaming = await member.query("select from pg_stat_replication where state = 'streaming'", 'postgres')
      const replicas = await Promise.all(members.map((each) => each.is('replica')))
      return streaming.length === 2 && replicas.filter(Boolean).length === 2 && member
    })

  const first = await whole()
  await first.query(`create role ${LOGIN.user} login password '${LOGIN.password}'`, 'postgres')
  await first.query(`create database app owner ${LOGIN.user}`, 'postgres')
  await first.query(`set role ${LOGIN.user}; ${schema}`)
  await slowly(() => Promise.all(members.map((member) => member.query('select'))))
  return { members, leader, whole, writerUrl: urlFor(writerPort), readerUrl: urlFor(readerPort) }
}

function configurationOf({ name, port, apiPort, folder, etcdPort }) {
  const at = (port: number) => ({ listen: `127.0.0.1:${port}`, connect_address: `127.0.0.1:${port}` })
  const parameters = {
    fsync: 'off',
    // The default from PostgreSQL 14 on.
    password_encryption: 'scram-sha-256',
    shared_buffers: '16MB',
    wal_keep_size: '512MB',
    wal_retrieve_retry_interval: '500ms',
    unix_socket_directories: '',
  }
  return {
    scope: 'test',
    name,
    restapi: at(apiPort),
    etcd3: { host: `127.0.0.1:${etcdPort}` },
    watchdog: { mode: 'off' },
    bootstrap: {
      dcs: {
        ttl: 10,
        loop_wait: 1,
        retry_timeout: 4,
        postgresql: { use_pg_rewind: true, use_slots: false, parameters },
      },
      initdb: ['no-sync', 'no-locale', { encoding: 'UTF8' }, { 'wal-segsize': '4' }],
    },
    postgresql: {
      ...at(port),
      data_dir: folder,
      bin_dir: binFolder(),
      pgpass: `${folder}.pgpass`,
      authentication: {
        superuser: { username: 'postgres' },
        replication: { username: 'replicator', password: 'replicating' },
      },
      pg_hba: ['all postgres', 'replication replicator']
        .map((who) => `host ${who} 127.0.0.1/32 trust`)
        .concat('host all all 127.0.0.1/32 scram-sha-256'),
      basebackup: [{ checkpoint: 'fast' }, 'no-sync'],
      parameters,
    },
  }
}

function haproxyConfigurationOf(members, ports: Record<string, number>) {
  const timeouts = ['connect 3s', 'client 5m', 'server 5m', 'check 3s'].map((timeout) => `timeout ${timeout}`)
  const listeners = Object.entries(ports).flatMap(([role, port]) => [
    `listen ${role}`,
    `bind 127.0.0.1:${port}`,
    `option httpchk OPTIONS /${role}`,
    'default-server inter 1s fall 2 rise 1 on-marked-down shutdown-sessions',
    ...members.map(({ name, port, apiPort }) => `server ${name} 127.0.0.1:${port} check port ${apiPort}`),
  ])
  return `${['global', 'maxconn 200', 'defaults', 'mode tcp', 'balance roundrobin', ...timeouts, ...listeners].join('\n')}\n`
}
