import { join } from 'node:path'
import { type Application, ARTICLES, PAGE_SIZE, PASSWORD, type Send } from './application.js'

export const POSTGRAPHILE = join(import.meta.dirname, 'postgraphile/node_modules/postgraphile/cli.js')

/** PostGraphile's usual design: a JWT names a role and a user, and row-level security does the rest. */
const SCHEMA = `
  create role visitor; create role member; grant visitor, member to app;
  set local role app;
  create schema site;
  create table site.users (id serial primary key, name text unique not null, password_hash text not null);
  create table site.articles (id serial primary key, slug text unique not null, title text, body text);
  create function site.user_id() returns int stable language sql
    as $$ select nullif(current_setting('jwt.claims.user_id', true), '')::int $$;
  create table site.notes (id serial primary key, owner_id int not null default site.user_id() references site.users, body text);
  create index on site.notes (owner_id);
  alter table site.notes enable row level security;
  create policy own on site.notes using (owner_id = site.user_id());
  create type site.token as (role text, user_id int);
  create function site.sign_up(name text, password text) returns int security definer language sql
    as $$ insert into site.users (name, password_hash) values (name, md5(password)) returning id $$;
  create function site.log_in(name text, password text) returns site.token security definer language sql
    as $$ select 'member', id from site.users where name = $1 and password_hash = md5($2) $$;
  create function site.my_name() returns text stable security definer language sql
    as $$ select name from site.users where id = site.user_id() $$;
  grant usage on schema site to visitor, member;
  grant select, insert on site.articles to visitor, member;
  grant select, insert, update on site.notes to member;
  grant usage on all sequences in schema site to visitor, member`

async function graphql(send: Send, query: string, variables: object, token?: string) {
  const headers = token ? { authorization: `Bearer ${token}` } : {}
  const { data, errors } = await send('POST', '/graphql', { query, variables }, headers)
  if (errors) throw new Error(errors[0].message)
  return data
}

const credentials = (mutation: string, result: string) =>
  `mutation ($name: String, $password: String) { ${mutation}(input: { name: $name, password: $password }) { ${result} } }`

export const postgraphile: Application = {
  goal: 0.5,
  tables: /"site"\./,
  prepare: async (primary) => void (await primary.admin.unsafe(SCHEMA)),

  command: (databaseUrl, port) => ({
    args: [
      POSTGRAPHILE,
      ...['--connection', databaseUrl, '--schema', 'site', '--host', '127.0.0.1', '--port', String(port)],
      ...['--default-role', 'visitor', '--jwt-secret', 'only for this run', '--jwt-token-identifier', 'site.token'],
      ...['--disable-query-log', '--disable-graphiql'],
    ],
  }),

  async seed(send, users) {
    const create =
      'mutation ($article: ArticleInput!) { createArticle(input: { article: $article }) { clientMutationId } }'
    for (const article of ARTICLES) await graphql(send, create, { article })
    for (const name of users) await graphql(send, credentials('signUp', 'integer'), { name, password: PASSWORD })
  },

  async logIn(send, name) {
    const { logIn } = await graphql(send, credentials('logIn', 'token'), { name, password: PASSWORD })
    const ask = (query: string, variables = {}) => graphql(send, query, variables, logIn.token)
    return {
      profile: () => ask('{ myName }'),
      listArticles: (page) =>
        ask(
          `query ($offset: Int) { allArticles(first: ${PAGE_SIZE}, offset: $offset, orderBy: SLUG_ASC) { totalCount nodes { slug title } } }`,
          { offset: page * PAGE_SIZE },
        ),
      readArticle: (slug) => ask('query ($slug: String!) { articleBySlug(slug: $slug) { title body } }', { slug }),
      listNotes: async () => (await ask('{ allNotes(orderBy: BODY_ASC) { nodes { id body } } }')).allNotes.nodes,
      addNote: (body) =>
        ask('mutation ($body: String) { createNote(input: { note: { body: $body } }) { note { body } } }', { body }),
      editNote: (id, body) =>
        ask(
          'mutation ($id: Int!, $body: String) { updateNoteById(input: { id: $id, notePatch: { body: $body } }) { note { body } } }',
          { id, body },
        ),
    }
  },
}
