import { randomUUID } from 'node:crypto'
import { createServer } from 'node:http'
import { connect as connectHttp2 } from 'node:http2'
import express from 'express'
import fastify from 'fastify'
import { describe, expect, onTestFinished, test } from 'vitest'
import { decodeToken } from '../../src/consistency/token.js'
import pg from '../../src/drivers/pg/index.js'
import { fastifyPlugin, handler, middleware } from '../../src/integrations/http/index.js'
import { sharded } from '../../src/integrations/sharding/index.js'
import {
  closing,
  connect,
  driver,
  errorOf,
  ITEMS,
  isOnReplica,
  postgres,
  relayTo,
  sharedCluster,
  until,
} from '../support/index.js'
import { itemsOn, listening } from './app.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS, settings: { log_statement: 'all' } })

const FRESH = { found: 1, standby: false }
const STALE = { found: 0, standby: true }

const client = (options = {}) => connect(cluster, { max_lag: 600, ...options })

/** Pauses replay once the clients know that the replica has all that was committed before they were made. */
async function pauseReplayFor(...clients) {
  for (const sql of clients) await until(() => isOnReplica(sql))
  await cluster.replicas[0].pauseReplay()
  onTestFinished(() => cluster.replicas[0].resumeReplay())
}

const write = (sql) => itemsOn(sql).add(randomUUID())

async function serving(listener) {
  const server = await listening(createServer(listener))
  onTestFinished(() => void server.close().closeAllConnections())
  return (options?) => fetch(`http://127.0.0.1:${server.address().port}`, options)
}

function servingWith(sql, listener, options?) {
  const enter = middleware(sql, options)
  return serving((request, response) => enter(request, response, () => listener(request, response)))
}

const call = (respond, headers = {}) => respond(new Request('http://localhost/', { headers }))
const writing = (sql, options?) => handler(sql, () => write(sql).then(() => new Response('done')), options)
const finding = (sql, name: string, options?) =>
  handler(sql, async () => Response.json(await itemsOn(sql).find(name)), options)

describe('a node:http response is the same as without the middleware, but for the token:', () => {
  const WAYS = {
    'a body alone': (response) => response.end('body'),
    'an object of headers': (response) => response.writeHead(201, 'Made', { 'Set-Cookie': 'a=1', n: 2 }).end('body'),
    'a flat list of headers': (response) => response.writeHead(200, ['set-cookie', 'a=1', 'set-cookie', 'b=2']).end(),
    'pairs of headers': (response) => response.writeHead(200, undefined, [['set-cookie', 'a=1']]).end(),
    'no content': (response) => response.writeHead(204).end(),
    'flushed headers': (response) => [response.flushHeaders(), setImmediate(() => response.end('body'))],
    'a write that waits for its callback': (response) => response.write('one', () => response.end('two')),
    'a status set too late': (response) => Object.assign(response.end('body'), { statusCode: 500 }),
    'what it says of itself': (response, seen) => {
      seen.push(response.headersSent, response.writeHead(200).headersSent, response.writableEnded)
      seen.push(response.end().writableEnded)
    },
    'a header set too late': (response) => response.end('body').setHeader('content-length', 1),
    'a bad status': (response) => response.writeHead(42),
    'a bad header': (response) => response.writeHead(200, { name: 'a\nb' }),
    'a cookie set as the head is written': (response) => {
      const { writeHead } = response
      response.writeHead = (...args) => writeHead.apply(response.setHeader('set-cookie', 'late=1'), args)
      response.end('body')
    },
  }

  test.each(Object.keys(WAYS))('%s', async (way) => {
    const sql = client()
    const outcome = async (serve, writes: boolean) => {
      const seen = []
      const request = await serve(async (_, response) => {
        if (writes) await write(sql)
        try {
          WAYS[way](response, seen)
        } catch (error) {
          seen.push(error.code)
          if (!response.headersSent) response.writeHead(500, 'Failed').end()
        }
      })
      const response = await request()
      const isToken = ([name, value]) => name === 'x-read-after' || value.startsWith('read_after=')
      const all = [...response.headers].filter(([name]) => name !== 'date')
      const [tokens, headers] = [all.filter(isToken).length, all.filter((header) => !isToken(header))]
      return { tokens, headers, seen, status: [response.status, response.statusText], body: await response.text() }
    }
    const plain = await outcome(serving, false)
    expect(await outcome((listener) => servingWith(sql, listener), false)).toEqual(plain)
    expect(await outcome((listener) => servingWith(sql, listener), true)).toEqual({ ...plain, tokens: 2 })
  })
})

test('a write counts between writeHead and the body, and in a listener for the end of the request', async () => {
  const sql = client()
  const request = await servingWith(sql, (incoming, response) => {
    response.writeHead(200)
    incoming.on('end', () => write(sql).then(() => response.end())).resume()
  })
  const { headers } = await request({ method: 'POST', body: 'x'.repeat(1_000_000) })
  expect(decodeToken(headers.get('x-read-after'))).not.toBeNull()
})

test('a listener that is called inside a scope keeps it', async () => {
  const sql = client()
  const request = await servingWith(sql, (incoming, response) => {
    incoming.once('data', async () => response.end(JSON.stringify(await itemsOn(sql).find('none'))))
    sql.with({ target: 'primary' }, () => incoming.emit('data', ''))
  })
  expect(await (await request()).json()).toEqual({ found: 0, standby: false })
})

test('an error that follows the response does not lose it', async () => {
  const sql = client()
  const app = express().set('env', 'test')
  app.use(middleware(sql), async (_, response) => {
    await write(sql)
    response.json('first').json('second')
  })
  const response = await (await serving(app))()
  expect([await response.json(), response.headers.has('x-read-after')]).toEqual(['first', true])
})

test("Fastify's inject and HTTP/2 carry the token", async () => {
  const sql = client()
  const appWith = (options) =>
    fastify(options)
      .register(fastifyPlugin(sql))
      .get('/', () => write(sql).then(() => 'done'))
  const injected = await appWith({}).inject('/')
  expect([injected.body, injected.cookies[0].value]).toEqual(['done', injected.headers['x-read-after']])

  const app = appWith({ http2: true })
  const session = connectHttp2(await app.listen({ host: '127.0.0.1', port: 0 }))
  onTestFinished(() => session.destroy() ?? app.close())
  const headers = await new Promise((resolve) => session.request().on('response', resolve))
  expect(headers['set-cookie'][0]).toContain(`read_after=${headers['x-read-after']};`)
})

test('a request that only reads sends the primary nothing', async () => {
  const sql = client({ health: { interval: 600 } })
  const read = finding(sql, 'none')
  await until(async () => (await (await call(read)).json()).standby)
  await sql.cluster.ping()
  const log = cluster.primary.watchLog()
  for (let count = 0; count < 20; count++) await call(read)
  // What is left of the client's start may still arrive, but nothing for each request.
  expect(log().match(/statement:|execute/g)?.length ?? 0).toBeLessThan(5)
})

describe('a page that only reads gets no cookie', () => {
  const cookieOf = async (client, read) =>
    (await call(handler(client, () => read().then(() => new Response())))).headers.get('set-cookie')
  const READ = 'select count(*) from items'
  async function onHeld(held, run, ...statements) {
    for (const statement of statements) await held[run](statement)
    held.release()
  }

  test.each([
    ['in a read-only transaction', (sql) => sql.begin('read only', (tx) => tx.unsafe(READ))],
    ['in an ordinary transaction', (sql) => sql.transaction(() => sql.unsafe(READ))],
    [
      'on a reserved connection',
      async (sql) => onHeld(await sql.reserve(), 'unsafe', READ, 'begin read only', READ, 'commit'),
    ],
  ])('%s', async (_, read) => {
    const sql = client()
    expect(await cookieOf(sql, () => read(sql))).toBeNull()
  })

  test('on a pg pool that runs SET on connect', async () => {
    const pool = new pg.Pool({ primary: cluster.primary.url, replicas: [cluster.replicas[0].url] })
    onTestFinished(() => pool.end())
    pool.on('connect', (held) => void held.query("set timezone = 'UTC'"))
    expect(await cookieOf(pool, () => pool.query(READ))).toBeNull()
    expect(
      await cookieOf(pool, async () => onHeld(await pool.connect(), 'query', 'begin read only', READ, 'commit')),
    ).toBeNull()
  })
})

test("with own_writes_only, a request does not wait for another's write", async () => {
  const [sql, name] = [client(), randomUUID()]
  await pauseReplayFor(sql)
  await itemsOn(sql).add(name)
  expect(await (await call(finding(sql, name))).json()).toEqual(FRESH)
  expect(await (await call(finding(sql, name, { own_writes_only: true }))).json()).toEqual(STALE)
})

test('with the primary silent after the write, the response goes out with a token that still holds', async () => {
  const [relay, name] = [await relayTo(cluster.primary), randomUUID()]
  const sql = client({ primary: relay.url, health: { timeout: 600 } })
  const reader = client()
  await pauseReplayFor(reader)
  const respond = handler(sql, async () => {
    await itemsOn(sql).add(name)
    relay.silence()
    return new Response('done')
  })
  const response = await call(respond)
  expect(await response.text()).toBe('done')
  const token = response.headers.get('x-read-after')
  expect(
    await (await call(finding(reader, name, { own_writes_only: true }), { 'x-read-after': token })).json(),
  ).toEqual(FRESH)
})

test('a handler passes on its arguments and errors, and adds the token to a thrown or a shared response', async () => {
  const sql = client()
  const after = (answer) => handler(sql, (_, ...rest) => write(sql).then(() => answer(...rest)))
  const [shared, failure] = [new Response(null, { status: 204 }), new Error('failed')]
  expect(await (await after((...rest) => Response.json(rest))(new Request('http://localhost/'), 1, 2)).json()).toEqual([
    1, 2,
  ])
  expect(await errorOf(call(after(() => Promise.reject(failure))))).toBe(failure)
  expect(await call(after(() => undefined))).toBeUndefined()
  expect((await errorOf(call(after(() => Promise.reject(shared))))).headers.getSetCookie()).toHaveLength(1)
  expect((await call(after(() => shared))).headers.getSetCookie()).toHaveLength(1)
  expect([...shared.headers]).toEqual([])
})

test("a sharded client's token holds for the shards that this and earlier requests wrote, and no other", async () => {
  const open = () => closing(sharded({ shards: { a: client(), b: client(), c: client() } }))
  const name = randomUUID()
  const shards = open()
  await pauseReplayFor(...['a', 'b', 'c'].map(shards.shard))
  let headers = {}
  for (const shard of ['a', 'b']) {
    const shards = open()
    const respond = handler(shards, () =>
      shards.withShard(shard, () =>
        itemsOn(shards)
          .add(name + shard)
          .then(() => new Response()),
      ),
    )
    headers = { 'x-read-after': (await call(respond, headers)).headers.get('x-read-after') }
  }
  const findAll = () => Promise.all(['a', 'b', 'c'].map((shard) => itemsOn(shards.shard(shard)).find(name + shard)))
  const response = await call(
    // These shards are one cluster, where each would otherwise wait for what the others wrote.
    handler(shards, async () => Response.json(await findAll()), { own_writes_only: true }),
    headers,
  )
  expect(await response.json()).toEqual([FRESH, FRESH, STALE])
})

test.each([
  ['one cluster', 'a'],
  ['another shard', 'b'],
])('a slow response that wrote early does not undo a newer cookie for %s', async (_, laterShard) => {
  const open = () => closing(sharded({ shards: { a: client(), b: client() } }))
  const [shards, reader, name] = [open(), open(), randomUUID()]
  const jar = new Map()
  const keepCookies = ({ headers }) => {
    for (const line of headers.getSetCookie()) jar.set(line.split('=')[0], line.split(';')[0])
  }
  const respond = handler(shards, async () => {
    await write(shards.shard('a'))
    // The replica has the early write, and a sample shows that.
    await shards.token()
    await cluster.caughtUp()
    await pauseReplayFor(reader.shard('a'), reader.shard('b'))
    const quick = handler(other, async () => {
      await itemsOn(other.shard(laterShard)).add(name)
      return new Response()
    })
    keepCookies(await call(quick))
    return new Response()
  })
  const other = open()
  keepCookies(await call(respond))
  const find = async () => Response.json(await itemsOn(reader.shard(laterShard)).find(name))
  const response = await call(handler(reader, find, { own_writes_only: true }), {
    cookie: [...jar.values()].join('; '),
  })
  expect(await response.json()).toEqual(FRESH)
})

test.each([
  [
    { cookie: 'seen', header: 'X-Seen' },
    ['set-cookie: seen=T; Max-Age=605; Path=/; HttpOnly; SameSite=Lax', 'x-seen: T'],
  ],
  [{ cookie: false }, ['x-read-after: T']],
  [
    { cookie: { name: '__Host-a', maxAge: 9, sameSite: 'strict', path: undefined }, header: false },
    ['set-cookie: __Host-a=T; Max-Age=9; Path=/; HttpOnly; Secure; SameSite=Strict'],
  ],
])('the options %j choose the headers', async (options, expected) => {
  const { headers } = await call(writing(client(), options))
  const lines = [...headers].map((header) => header.join(': ').replace(/v1[\w-]{36}/, 'T'))
  expect(lines.filter((line) => !line.startsWith('content-type'))).toEqual(expected)
})

test('an unlimited max_lag and a client with no replicas still give a cookie', async () => {
  const cookieOf = async (sql) => (await call(writing(sql))).headers.get('set-cookie')
  expect(await cookieOf(client({ max_lag: Number.POSITIVE_INFINITY }))).toContain('Max-Age=34560000;')
  expect(await cookieOf(closing(postgres(cluster.primary.url)))).toContain('Max-Age=15;')
})

test.each([
  [(sql) => middleware(sql, { cookies: 'a' }), 'middleware has no option cookies'],
  [(sql) => middleware(sql, { cookie: 'a b' }), "must be a cookie's name"],
  [(sql) => middleware(sql, { cookie: { domain: 'a;b' } }), 'option domain is invalid'],
  [(sql) => middleware(sql, { cookie: { maxAge: 0.5 } }), 'a whole number of seconds'],
  [(sql) => fastifyPlugin(sql, { header: 'a:b' }), "must be a header's name"],
  [(sql) => fastifyPlugin(sql, { header: false, cookie: false }), 'needs a cookie or a header'],
  [(sql) => handler(sql, {}), 'a function as its second argument'],
  [() => middleware(closing(driver(cluster.primary.url))), 'made by postgres-resolver'],
])('bad input is named at once: %#', (make, message) => {
  expect(() => make(client())).toThrow(
    expect.objectContaining({ code: 'INVALID_OPTIONS', message: expect.stringContaining(message) }),
  )
})
