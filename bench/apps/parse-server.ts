import { type Application, ARTICLES, installed, PAGE_SIZE, PASSWORD } from './application.js'

const APPLICATION = { 'x-parse-application-id': 'site' }
const MASTER_KEY = 'only for this run'

export const parseServer: Application = {
  goal: 0.7,
  tables: /"(Article|Note|_User|_Session|_Role|_SCHEMA|_Join[^"]*)"/,

  command: (databaseUrl, port) => ({
    args: [
      installed('parse-server/bin/parse-server'),
      ...['--appId', 'site', '--masterKey', MASTER_KEY, '--databaseURI', databaseUrl],
      ...['--host', '127.0.0.1', '--port', String(port), '--serverURL', `http://127.0.0.1:${port}/parse`],
    ],
    env: { PARSE_SERVER_LOGS_FOLDER: 'null' },
  }),

  async seed(send, users) {
    const master = { ...APPLICATION, 'x-parse-master-key': MASTER_KEY }
    const fields = { body: { type: 'String' }, owner: { type: 'Pointer', targetClass: '_User' } }
    await send('POST', '/parse/schemas/Note', { fields }, master)
    for (const article of ARTICLES) await send('POST', '/parse/classes/Article', article, master)
    for (const username of users) await send('POST', '/parse/users', { username, password: PASSWORD }, APPLICATION)
  },

  async logIn(send, username) {
    const user = await send('POST', '/parse/login', { username, password: PASSWORD }, APPLICATION)
    const ask = (method: string, path: string, body?: object) =>
      send(method, `/parse/${path}`, body, { ...APPLICATION, 'x-parse-session-token': user.sessionToken })
    const find = async (name: string, query: Record<string, string>) =>
      (await ask('GET', `classes/${name}?${new URLSearchParams(query)}`)).results
    const owner = { __type: 'Pointer', className: '_User', objectId: user.objectId }
    const ACL = { [user.objectId]: { read: true, write: true } }
    return {
      profile: async () => (await ask('GET', 'users/me')).username,
      listArticles: (page) =>
        find('Article', { order: 'slug', keys: 'slug,title', limit: `${PAGE_SIZE}`, skip: `${page * PAGE_SIZE}` }),
      readArticle: (slug) => find('Article', { where: JSON.stringify({ slug }) }),
      listNotes: async () =>
        (await find('Note', { where: JSON.stringify({ owner }), order: 'body' })).map(({ objectId, body }) => ({
          id: objectId,
          body,
        })),
      addNote: async (body) => void (await ask('POST', 'classes/Note', { body, owner, ACL })),
      editNote: async (id, body) => void (await ask('PUT', `classes/Note/${id}`, { body })),
    }
  },
}
