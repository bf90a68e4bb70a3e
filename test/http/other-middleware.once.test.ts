import { randomUUID } from 'node:crypto'
import { createServer } from 'node:http'
import { Readable } from 'node:stream'
import fastifyCompress from '@fastify/compress'
import fastifyCookie from '@fastify/cookie'
import fastifySession from '@fastify/session'
import compression from 'compression'
import express from 'express'
import session from 'express-session'
import fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import { fastifyPlugin, middleware } from '../../src/integrations/http/index.js'
import { connect, isOnReplica, sharedCluster, until } from '../support/index.js'
import { CHUNKS, listening } from './app.js'

const cluster = sharedCluster({ replicas: 1, schema: 'create table sessions (id text primary key, data text)' })

const SECRET = 'a secret of thirty-two characters or more'
const PAGE = CHUNKS.join('')

/** Clients in one process see each other's writes. One that starts a new registry does not, as if in another process. */
function clientApart() {
  Reflect.deleteProperty(globalThis, Symbol.for('postgres-resolver.journals.v2'))
  return connect(cluster, { max_lag: 600, max_wait: 0 })
}

/** A store that first reads, so that its write starts a round trip after the response has ended. */
function storeOn(sql) {
  const load = async (id) => JSON.parse((await sql`select data from sessions where id = ${id}`)[0]?.data ?? null)
  const save = (id, data) =>
    sql`insert into sessions values (${id}, ${JSON.stringify(data)}) on conflict (id) do update set data = excluded.data`
  return Object.assign(new session.Store(), {
    get: (id, done) => void load(id).then((data) => done(null, data), done),
    set: (id, data, done) =>
      void load(id)
        .then(() => save(id, data))
        .then(() => done(), done),
    destroy: (_, done) => done(),
  })
}

const FRAMEWORKS = {
  express(sql, order: string[]) {
    const parts = {
      ours: middleware(sql),
      session: session({ store: storeOn(sql), secret: SECRET, resave: false, saveUninitialized: false }),
      compression: compression(),
    }
    const app = express().use(order.map((name) => parts[name]))
    app.post('/login/:how', (request, response) => {
      request.session.user = request.query.user
      if (request.params.how === 'redirect') response.redirect(303, '/me')
      else response.type('text').send(PAGE)
    })
    app.get('/me', (request, response) => response.type('text').send(`${request.session.user} ${PAGE}`))
    app.get('/stream', (_, response) => Readable.from(CHUNKS).pipe(response.type('text')))
    return listening(createServer(app))
  },

  async fastify(sql, order: string[]) {
    const app = fastify()
    const options = { store: storeOn(sql), secret: SECRET, saveUninitialized: false, rolling: false }
    const parts = {
      ours: () => app.register(fastifyPlugin(sql)),
      session: () => app.register(fastifyCookie).register(fastifySession, { ...options, cookie: { secure: false } }),
      compression: () => app.register(fastifyCompress),
    }
    for (const name of order) await parts[name]()
    app.post('/login/:how', async (request, reply) => {
      request.session.user = request.query.user
      return request.params.how === 'redirect' ? reply.redirect('/me', 303) : PAGE
    })
    app.get('/me', async (request) => `${request.session.user} ${PAGE}`)
    app.get('/stream', async (_, reply) => reply.type('text/plain').send(Readable.from(CHUNKS)))
    await app.listen({ host: '127.0.0.1', port: 0 })
    return app.server
  },
}

const ORDERS = ['ours session', 'ours compression session', 'session ours compression', 'compression session ours']

test.each(Object.keys(FRAMEWORKS).flatMap((framework) => ORDERS.map((order) => [framework, order])))(
  'on %s with "%s", a login holds on another server, and pages that only read set nothing',
  async (framework, order) => {
    const [first, second] = await Promise.all(
      [0, 1].map(async () => {
        const sql = clientApart()
        await until(() => isOnReplica(sql))
        const server = await FRAMEWORKS[framework](sql, order.split(' '))
        onTestFinished(() => void server.close().closeAllConnections())
        return `http://127.0.0.1:${server.address().port}`
      }),
    )
    await (await fetch(`${second}/me`)).text()
    await cluster.replicas[0].pauseReplay()
    onTestFinished(() => cluster.replicas[0].resumeReplay())

    for (const how of ['page', 'page', 'redirect']) {
      const user = randomUUID()
      const login = await fetch(`${first}/login/${how}?user=${user}`, { method: 'POST', redirect: 'manual' })
      expect([login.status, (await login.text()) === PAGE]).toEqual(how === 'page' ? [200, true] : [303, false])
      const cookies = login.headers.getSetCookie().map((line) => line.split(';')[0])
      expect(cookies.map((cookie) => cookie.split('=')[0])).toContain('read_after')

      for (const [path, body] of [
        ['/me', `${user} ${PAGE}`],
        ['/stream', PAGE],
      ]) {
        const response = await fetch(second + path, { headers: { cookie: cookies.join('; ') } })
        const text = await response.text()
        expect([text.slice(0, 40), text === body, response.headers.getSetCookie()]).toEqual([
          body.slice(0, 40),
          true,
          [],
        ])
        expect(response.headers.has('content-encoding')).toBe(order.includes('compression'))
      }
    }
  },
)
