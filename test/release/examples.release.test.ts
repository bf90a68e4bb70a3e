import { chmodSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { freePort } from '../harness/ports.js'
import { sharedCluster, until } from '../support/index.js'
import { startScript } from '../support/processes.js'

const cluster = sharedCluster({ replicas: 1 })
const urls = () => ({ DATABASE_URL: cluster.primary.url, REPLICA_URL: cluster.replicas[0].url })

test('the order service commits whole orders, and undoes only the gift that ran out', async () => {
  const { stdout, code } = await startScript('examples/orders/main.ts', urls()).ended
  const lines = stdout.trim().split('\n')
  expect([code, ...lines.slice(0, -1)]).toEqual([
    0,
    'confirmation for first',
    'second refused: no ink left',
    'confirmation for third',
  ])
  expect(JSON.parse(lines.at(-1))).toEqual({
    orders: [
      { customer: 'first', products: ['gift', 'ink', 'pen'] },
      { customer: 'third', products: ['pen'] },
    ],
    stock: [
      { product: 'gift', available: 0 },
      { product: 'ink', available: 0 },
      { product: 'pen', available: 1 },
    ],
  })
})

test("the HTTP server's cookie carries a write to another process, and it shuts down by itself", async () => {
  const serve = async () => {
    const port = await freePort()
    const server = startScript('examples/http-server/server.ts', { ...urls(), PORT: port })
    await until(() => server.output.stdout.includes('listening'))
    return { ...server, fetch: (path, options?) => fetch(`http://127.0.0.1:${port}${path}`, options) }
  }
  const [first, second] = [await serve(), await serve()]
  await cluster.caughtUp()
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())

  const [cookie] = (await first.fetch('/notes', { method: 'POST', body: 'hello' })).headers.get('set-cookie').split(';')
  expect(await (await second.fetch('/notes', { headers: { cookie } })).json()).toEqual([{ id: 1, body: 'hello' }])
  expect(await (await second.fetch('/notes')).json()).toEqual([])
  expect((await second.fetch('/notes', { headers: { cookie: 'after=nonsense' } })).status).toBe(400)
  expect((await second.fetch('/health')).status).toBe(200)
  second.child.kill('SIGTERM')
  expect(await second.ended).toMatchObject({ code: 0, stderr: '' })
})

function startDemo() {
  const folder = mkdtempSync(join(tmpdir(), 'demo-'))
  chmodSync(folder, 0o755)
  const demo = startScript('examples/demo/main.ts', { CLUSTERS_FOLDER: folder })
  onTestFinished(() => rmSync(folder, { recursive: true }))
  return { ...demo, leftOver: () => readdirSync(folder).filter((name) => name.startsWith('postgres-resolver')) }
}

test('the demo survives its faults, prints plain lines and cleans up', async () => {
  const demo = startDemo()
  const { stdout, stderr, code } = await demo.ended
  expect([code, stderr, demo.leftOver(), stdout.includes('\x1b')]).toEqual([0, '', [], false])
  expect(stdout).toMatch(/node-[bc] +select count/)
  expect(stdout).toMatch(/node-a +select try_job_lock\(\) +public.try_job_lock\(\) is volatile/)
  const steps = [...stdout.matchAll(/\d+ reads, 0 failed, 0 stale, (\d+)% on replicas/g)]
  expect(steps).toHaveLength(4)
  expect(Number(steps[1][1]), 'the share on lagging replicas').toBeGreaterThan(50)
  expect(stdout).toMatch(/node-c +primary +up.*\n +\d+ reads, 0 failed, 0 stale.*\n$/)
})

test('the demo cleans up on Ctrl-C', async () => {
  const demo = startDemo()
  await until(() => demo.output.stdout.includes('Under load'), 30)
  demo.child.kill('SIGINT')
  expect([(await demo.ended).code, demo.leftOver()]).toEqual([130, []])
})
