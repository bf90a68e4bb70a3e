import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { type Application, ARTICLES, installed, PAGE_SIZE, PASSWORD } from './application.js'

const secret = 'only for this run'

const CONTENT_TYPES = {
  article: { slug: { type: 'string' }, title: { type: 'string' }, body: { type: 'text' } },
  note: { owner: { type: 'string' }, body: { type: 'string' } },
}

/** What an administrator would tick under Settings, Roles, Authenticated. */
const GRANT_PERMISSIONS = `module.exports = {
  async bootstrap({ strapi }) {
    const role = await strapi.db.query('plugin::users-permissions.role').findOne({ where: { type: 'authenticated' } })
    const permissions = strapi.db.query('plugin::users-permissions.permission')
    for (const type of ['article', 'note'])
      for (const name of ['find', 'create', 'update']) {
        const action = 'api::' + type + '.' + type + '.' + name
        if (!(await permissions.findOne({ where: { action } }))) await permissions.create({ data: { action, role: role.id } })
      }
  },
}`

/** The files of a new Strapi project with two content types, no admin panel, no telemetry and no update check. */
function projectFiles(): Record<string, string> {
  const exporting = (value: unknown) => `module.exports = ${JSON.stringify(value)}`
  const dependencies = { '@strapi/strapi': '5', '@strapi/plugin-users-permissions': '5' }
  const files = {
    'package.json': JSON.stringify({
      name: 'site',
      version: '1.0.0',
      dependencies,
      strapi: { telemetryDisabled: true },
    }),
    'config/server.js': `module.exports = { host: '127.0.0.1', port: Number(process.env.PORT), app: { keys: ['a', 'b'] }, logger: { updates: { enabled: false } } }`,
    'config/database.js': `module.exports = { connection: { client: 'postgres', connection: { connectionString: process.env.DATABASE_URL } } }`,
    'config/admin.js': exporting({
      serveAdminPanel: false,
      auth: { secret },
      apiToken: { salt: secret },
      transfer: { token: { salt: secret } },
      secrets: { encryptionKey: secret },
      ai: { enabled: false },
    }),
    'config/plugins.js': exporting({
      'users-permissions': { config: { jwtSecret: secret, ratelimit: { enabled: false } } },
    }),
    'config/logger.js': exporting({ level: 'warn' }),
    'public/uploads/.keep': '',
    'favicon.png': '',
    'src/index.js': GRANT_PERMISSIONS,
  }
  for (const [name, attributes] of Object.entries(CONTENT_TYPES)) {
    const info = { singularName: name, pluralName: `${name}s`, displayName: name }
    files[`src/api/${name}/content-types/${name}/schema.json`] = JSON.stringify({
      kind: 'collectionType',
      collectionName: `${name}s`,
      info,
      attributes,
    })
    for (const [folder, factory] of [
      ['controllers', 'Controller'],
      ['routes', 'Router'],
      ['services', 'Service'],
    ])
      files[`src/api/${name}/${folder}/${name}.js`] =
        `module.exports = require('@strapi/strapi').factories.createCore${factory}('api::${name}.${name}')`
  }
  return files
}

const bearer = (token: string) => ({ authorization: `Bearer ${token}` })

export const strapi: Application = {
  goal: 0.75,
  tables: /"(articles|notes|up_\w+|strapi_\w+|i18n_\w+|admin_\w+|files\w*)"/,

  prepare(_, folder) {
    symlinkSync(installed(''), join(folder, 'node_modules'))
    for (const [path, text] of Object.entries(projectFiles())) {
      mkdirSync(dirname(join(folder, path)), { recursive: true })
      writeFileSync(join(folder, path), text)
    }
  },

  command: (databaseUrl, port) => ({
    args: [installed('@strapi/strapi/bin/strapi.js'), 'start'],
    env: { DATABASE_URL: databaseUrl, PORT: String(port), STRAPI_TELEMETRY_DISABLED: 'true' },
  }),

  async seed(send, users) {
    let token: string
    for (const username of users) {
      const user = { username, email: `${username}@example.com`, password: PASSWORD }
      token = (await send('POST', '/api/auth/local/register', user)).jwt
    }
    for (const data of ARTICLES) await send('POST', '/api/articles', { data }, bearer(token))
  },

  async logIn(send, owner) {
    const { jwt } = await send('POST', '/api/auth/local', { identifier: owner, password: PASSWORD })
    const ask = (method: string, path: string, data?: object) =>
      send(method, `/api/${path}`, data && { data }, bearer(jwt))
    return {
      profile: async () => (await ask('GET', 'users/me')).username,
      listArticles: (page) =>
        ask('GET', `articles?sort=slug&pagination[pageSize]=${PAGE_SIZE}&pagination[page]=${page + 1}`),
      readArticle: (slug) => ask('GET', `articles?filters[slug]=${slug}`),
      listNotes: async () =>
        (await ask('GET', `notes?filters[owner]=${owner}&sort=body&pagination[pageSize]=100`)).data.map(
          ({ documentId, body }) => ({ id: documentId, body }),
        ),
      addNote: async (body) => (await ask('POST', 'notes', { owner, body })).data.body,
      editNote: async (id, body) => (await ask('PUT', `notes/${id}`, { body })).data.body,
    }
  },
}
