import { symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { type Application, ARTICLES, installed, PAGE_SIZE, PASSWORD } from './application.js'

/** Payload's configuration, and its REST API served without Next.js. Only the first start creates the tables. */
const SERVER = `
  import { createServer } from 'node:http'
  import { text as readText } from 'node:stream/consumers'
  import { postgresAdapter } from '@payloadcms/db-postgres'
  import { buildConfig, getPayload, handleEndpoints } from 'payload'

  const text = (...names) => names.map((name) => ({ name, type: 'text', index: name !== 'body' }))
  const config = buildConfig({
    secret: 'only for this run',
    telemetry: false,
    typescript: { autoGenerate: false },
    logger: { options: { level: 'error' } },
    db: postgresAdapter({ pool: { connectionString: process.env.DATABASE_URL } }),
    collections: [
      { slug: 'users', auth: true, access: { create: () => true }, fields: [] },
      { slug: 'articles', fields: text('slug', 'title', 'body') },
      { slug: 'notes', fields: text('owner', 'body') },
    ],
  })
  await getPayload({ config })
  createServer(async (incoming, outgoing) => {
    const { method, headers, url } = incoming
    const request = new Request('http://127.0.0.1' + url, { method, headers, body: (await readText(incoming)) || undefined })
    const response = await handleEndpoints({ config, request })
    outgoing.writeHead(response.status).end(await response.text())
  }).listen(Number(process.env.PORT), '127.0.0.1')`

const credentials = (user: string) => ({ email: `${user}@example.com`, password: PASSWORD })

export const payload: Application = {
  goal: null,
  tables: /"(articles|notes|users\w*|payload_\w+)"/,

  prepare(_, folder) {
    symlinkSync(installed(''), join(folder, 'node_modules'))
    writeFileSync(join(folder, 'server.mjs'), SERVER)
  },

  command: (databaseUrl, port) => ({
    args: ['server.mjs'],
    env: {
      DATABASE_URL: databaseUrl,
      PORT: String(port),
      DISABLE_PAYLOAD_HMR: 'true',
      // Payload creates its tables in development only, so the seeded database is made in that mode.
      NODE_ENV: databaseUrl.endsWith('/app') ? 'development' : 'production',
    },
  }),

  async seed(send, users) {
    for (const user of users) await send('POST', '/api/users', credentials(user))
    const { token } = await send('POST', '/api/users/login', credentials(users[0]))
    for (const article of ARTICLES) await send('POST', '/api/articles', article, { authorization: `JWT ${token}` })
  },

  async logIn(send, owner) {
    const { token } = await send('POST', '/api/users/login', credentials(owner))
    const ask = (method: string, path: string, body?: object) =>
      send(method, `/api/${path}`, body, { authorization: `JWT ${token}` })
    return {
      profile: async () => (await ask('GET', 'users/me')).user.email,
      listArticles: (page) => ask('GET', `articles?sort=slug&limit=${PAGE_SIZE}&page=${page + 1}`),
      readArticle: (slug) => ask('GET', `articles?where[slug][equals]=${slug}`),
      listNotes: async () => (await ask('GET', `notes?where[owner][equals]=${owner}&sort=body&limit=100`)).docs,
      addNote: async (body) => (await ask('POST', 'notes', { owner, body })).doc.body,
      editNote: async (id, body) => (await ask('PATCH', `notes/${id}`, { body })).doc.body,
    }
  },
}
