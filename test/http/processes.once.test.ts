import { spawn } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { encodeToken } from '../../src/consistency/token.js'
import { ITEMS, sharedCluster, until } from '../support/index.js'
import { APPS, CHUNKS } from './app.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })
const children = []
let ports: Record<string, number>[]

beforeAll(async () => {
  const env = { ...process.env, NODE_OPTIONS: '', PRIMARY: cluster.primary.url, REPLICA: cluster.replicas[0].url }
  const serve = async () => {
    const child = spawn(process.execPath, ['--import', 'tsx', 'test/http/serve.ts'], {
      env,
      stdio: ['ignore', 'pipe', 2],
    })
    children.push(child)
    const [printed] = await Promise.race([once(child.stdout, 'data'), once(child.stdout, 'end')])
    return JSON.parse(printed)
  }
  ports = await Promise.all([serve(), serve()])
  // A client reads what was committed before its first use, so each has that behind it.
  for (const port of ports.flatMap(Object.values)) await fetch(`http://127.0.0.1:${port}/items/none`)
  await cluster.replicas[0].pauseReplay()
})
afterAll(() => Promise.all(children.map((child) => child.kill() && once(child, 'exit'))))

const FRESH = { found: 1, standby: false }
const STALE = { found: 0, standby: true }

const STACKS = Object.keys(APPS).flatMap((name) => [`${name} and postgres.js`, `${name} and pg`])

describe.each(STACKS)('with replay paused, on %s,', (stack) => {
  const [FIRST, SECOND] = [0, 1]
  const request = (at: number, path: string, options) =>
    fetch(`http://127.0.0.1:${ports[at][stack]}${path}`, { redirect: 'manual', ...options })
  const get = async (path: string, headers = {}, at = SECOND) => (await request(at, path, { headers })).json()

  async function post(how: string) {
    const name = randomUUID()
    const headers = { 'content-type': 'application/json' }
    const response = await request(FIRST, `/${how}`, { method: 'POST', headers, body: JSON.stringify({ name }) })
    const cookies = response.headers.getSetCookie()
    const cookie = cookies.map((line) => line.split(';')[0]).join('; ')
    return { name, response, cookies, cookie, token: response.headers.get('x-read-after'), text: await response.text() }
  }

  beforeAll(() => until(async () => (await get('/items/none')).standby))

  test("a POST on one process is seen by a GET on the other, and a stranger's GET stays on the replica", async () => {
    const { name, response, cookies, cookie, token, text } = await post('json')
    expect([response.status, JSON.parse(text)]).toEqual([201, { name }])
    expect(cookies).toEqual([
      'theme=dark',
      'language=en',
      `read_after=${token}; Max-Age=605; Path=/; HttpOnly; SameSite=Lax`,
    ])
    expect(await get(`/items/${name}`, { cookie })).toEqual(FRESH)
    expect(await get(`/items/${name}`, { 'x-read-after': token })).toEqual(FRESH)
    expect(await get(`/streamed/${name}`, { cookie })).toEqual(FRESH)
    expect(await get(`/items/${name}`)).toEqual(STALE)
  })

  test('the process that wrote needs no token, as without the middleware', async () => {
    expect(await get(`/items/${(await post('json')).name}`, {}, FIRST)).toEqual(FRESH)
  })

  test.each([
    ['redirect', 303],
    ['stream', 200],
    ['error', 500],
  ])('the token comes with a response of the kind %s', async (how, status) => {
    const { name, response, cookie, text } = await post(how)
    expect(response.status).toBe(status)
    if (how === 'stream') expect(text).toBe(CHUNKS.join(''))
    expect(await get(`/items/${name}`, { cookie })).toEqual(FRESH)
  })

  test('a request that did not write sets nothing, even if it brought a token', async () => {
    const { headers } = await request(SECOND, '/items/none', { headers: { cookie: (await post('json')).cookie } })
    expect([headers.getSetCookie(), headers.get('x-read-after')]).toEqual([[], null])
  })

  test('a malformed or foreign token fails nothing, and does not hide a good one', async () => {
    const { name, cookie, token } = await post('json')
    const foreign = encodeToken({ lineage: '42', timeline: 9, position: 2 ** 50, writtenAt: Date.now() })
    for (const bad of ['nonsense', '%E0%A4%A', 's1abc', token.slice(0, -1), 'x'.repeat(4000)]) {
      expect(await get(`/items/${name}`, { 'x-read-after': bad, cookie: `read_after=${bad}` })).toEqual(STALE)
      expect(await get(`/items/${name}`, { 'x-read-after': bad, cookie })).toEqual(FRESH)
      expect(await get(`/items/${name}`, { 'x-read-after': token, cookie: `read_after=${bad}` })).toEqual(FRESH)
    }
    expect(await get(`/items/${name}`, { 'x-read-after': foreign })).toEqual(FRESH)
  })
})
