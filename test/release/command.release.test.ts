import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { freePort } from '../harness/ports.js'
import { urlFor } from '../harness/server.js'
import { sharedCluster } from '../support/index.js'
import { run } from '../support/processes.js'

const cluster = sharedCluster({ replicas: 1, schema: 'create unlogged table scratch ()' })
const urls = () => cluster.servers.map(({ url }) => url)
const command = (args, env = {}) =>
  run(process.execPath, ['dist/cli/main.js', ...args], {
    env: { DATABASE_URL: '', REPLICA_URLS: '', REPLICA_URL: '', ...env },
  })

test('status prints a table, and exits with 0 when healthy', async () => {
  const { stdout, code } = await command(['status', ...urls().reverse()])
  expect(code).toBe(0)
  expect(stdout).toMatch(
    /^node +role +state +lag +latency +positions\n\S+ +replica +up +[\d.]+ ms +[\d.]+ ms +yes\n\S+ +primary +up/,
  )
})

test('status takes URLs from the environment, and exits with 1 when a node is down', async () => {
  const env = {
    DATABASE_URL: cluster.primary.url,
    REPLICA_URLS: `${cluster.replicas[0].url},${urlFor(await freePort())}`,
  }
  const { stdout, code } = await command(['status', '--json'], env)
  expect([code, JSON.parse(stdout).nodes.map(({ alive }) => alive), stdout.includes('p4ss')]).toEqual([
    1,
    [true, true, false],
    false,
  ])
})

test('route asks the catalog where it has a URL, and says so where it has none', async () => {
  expect((await command(['route', 'table scratch', ...urls()])).stdout).toBe('primary: public.scratch is unlogged\n')
  expect((await command(['route', '-- a comment\ntable scratch'])).stdout).toMatch(
    /^replica: .*give a URL to check scratch/,
  )
  expect(JSON.parse((await command(['route', '--json', 'delete from scratch'])).stdout).target).toBe('primary')
})

test('doctor takes REPLICA_URL, and exits with 0 for warnings and 1 for a problem', async () => {
  const [DATABASE_URL, REPLICA_URL] = urls()
  const sound = await command(['doctor'], { DATABASE_URL, REPLICA_URL })
  expect(sound).toMatchObject({ code: 0, stderr: '' })
  expect(sound.stdout).toMatch(
    /caught up\n {2}warning {2}hot_standby_feedback is off.*is sound: 0 problems, 1 warning\.\n$/s,
  )

  const broken = await command(['doctor', '--json'], {
    DATABASE_URL,
    REPLICA_URL,
    REPLICA_URLS: urlFor(await freePort()),
  })
  expect([broken.code, JSON.parse(broken.stdout).sound, broken.stdout.includes('p4ss')]).toEqual([1, false, false])
})

test('--version prints the version of the package', async () => {
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'))
  expect(await command(['--version'])).toEqual({ code: 0, stdout: `${version}\n`, stderr: '' })
})

test.each([
  [[], {}],
  [['constructor'], {}],
  [['doctor'], {}],
  [['doctor'], { REPLICA_URLS: 'postgres://127.0.0.1:1' }],
  [['status', 'app:p4ss@host'], {}],
  [['route'], {}],
  [['status', '--jsno'], {}],
  [['doctor', 'postgres://127.0.0.1:1'], { POSTGRES_RESOLVER_OPTIONS: '{"password": p4ss}' }],
  [['doctor', 'postgres://127.0.0.1:1'], { POSTGRES_RESOLVER_OPTIONS: '{"max_lag": "p4ss"}' }],
])('%j with %j is a mistake', async (args, env) => {
  const { stderr, code } = await command(args, env)
  expect([code, stderr.includes('Usage'), stderr.includes('p4ss')]).toEqual([2, true, false])
})
