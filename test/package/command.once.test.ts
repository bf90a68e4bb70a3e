import { expect, test } from 'vitest'
import { freePort } from '../harness/ports.js'
import { urlFor } from '../harness/server.js'
import { sharedCluster } from '../support/index.js'
import { run } from '../support/processes.js'

const cluster = sharedCluster({ replicas: 1, schema: 'create unlogged table scratch ()' })
const urls = () => cluster.servers.map(({ url }) => url)
const command = (args, env = {}) =>
  run(process.execPath, ['dist/cli/main.js', ...args], { env: { DATABASE_URL: '', REPLICA_URLS: '', ...env } })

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

test.each([[[]], [['status']], [['status', 'app:p4ss@host']], [['route']], [['status', '--jsno']]])(
  '%j is a mistake',
  async (args) => {
    const { stderr, code } = await command(args)
    expect([code, stderr.includes('Usage'), stderr.includes('p4ss')]).toEqual([2, true, false])
  },
)
