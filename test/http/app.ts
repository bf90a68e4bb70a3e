import { once } from 'node:events'
import { createServer } from 'node:http'
import { Readable } from 'node:stream'
import { serve } from '@hono/node-server'
import express from 'express'
import fastify from 'fastify'
import { Hono } from 'hono'
import { fastifyPlugin, handler, middleware } from '../../src/integrations/http/index.js'

// The same small application on each framework. Every POST adds an item, and then answers in a way of its own.

export interface Items {
  add(name: string): Promise<unknown>
  find(name: string): Promise<{ found: number; standby: boolean }>
}

const FIND = 'select count(*)::int as found, pg_is_in_recovery() as standby from items where name = $1'
const ADD = 'insert into items (name) values ($1)'

export const itemsOn = (sql): Items => ({
  add: (name) => sql.unsafe(ADD, [name]),
  find: async (name) => (await sql.unsafe(FIND, [name]))[0],
})

export const itemsOnPool = (pool): Items => ({
  // Callbacks are called from the connection's socket, which knows nothing of the request.
  add: (name) =>
    new Promise((resolve, reject) =>
      pool.query('select 1', () => pool.query(ADD, [name], (error) => (error ? reject(error) : resolve(null)))),
    ),
  find: async (name) => (await pool.query(FIND, [name])).rows[0],
})

/** More than a socket takes at once. */
export const CHUNKS = Array.from({ length: 50 }, (_, index) => `${index}`.padEnd(10_000, '.'))
const OWN_COOKIES = ['theme=dark', 'language=en']

async function* lookUp(items: Items, name: string) {
  yield ' '
  yield ' '
  yield JSON.stringify(await items.find(name))
}

export async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return server
}

export const APPS = {
  express(client, items: Items) {
    const app = express().set('env', 'test').use(middleware(client), express.json())
    app.get('/items/:name', async (request, response) => response.json(await items.find(request.params.name)))
    app.get('/streamed/:name', (request, response) => Readable.from(lookUp(items, request.params.name)).pipe(response))
    app.post('/:how', async ({ body, params: { how } }, response) => {
      await items.add(body.name)
      if (how === 'error') throw new Error('after the write')
      if (how === 'redirect') response.redirect(303, '/items')
      else if (how === 'stream') Readable.from(CHUNKS).pipe(response)
      else response.status(201).set('set-cookie', OWN_COOKIES).json(body)
    })
    return listening(createServer(app))
  },

  async fastify(client, items: Items) {
    const app = fastify().register(fastifyPlugin(client))
    app.get('/items/:name', (request) => items.find(request.params.name))
    app.get('/streamed/:name', async (request) => Readable.from(lookUp(items, request.params.name)))
    app.post('/:how', async ({ body, params: { how } }, reply) => {
      await items.add(body.name)
      if (how === 'error') throw new Error('after the write')
      if (how === 'redirect') return reply.redirect('/items', 303)
      if (how === 'stream') return Readable.from(CHUNKS)
      reply.code(201).header('set-cookie', OWN_COOKIES).send(body)
    })
    await app.listen({ host: '127.0.0.1', port: 0 })
    return app.server
  },

  async hono(client, items: Items) {
    const streamOf = (chunks) => new Response(ReadableStream.from(chunks).pipeThrough(new TextEncoderStream()))
    const app = new Hono().onError((_, context) => context.text('failed', 500))
    app.get('/items/:name', async (context) => context.json(await items.find(context.req.param('name'))))
    app.get('/streamed/:name', (context) => streamOf(lookUp(items, context.req.param('name'))))
    app.post('/:how', async (context) => {
      const [body, how] = [await context.req.json(), context.req.param('how')]
      await items.add(body.name)
      if (how === 'error') throw new Error('after the write')
      if (how === 'redirect') return Response.redirect(new URL('/items', context.req.url), 303)
      if (how === 'stream') return streamOf(CHUNKS)
      return context.json(body, 201, { 'set-cookie': OWN_COOKIES })
    })
    const fetch = handler(client, app.fetch)
    const server = serve({ fetch, hostname: '127.0.0.1', port: 0 })
    await once(server, 'listening')
    return server
  },
}
