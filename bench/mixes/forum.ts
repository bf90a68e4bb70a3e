import { desc, eq, sql } from 'drizzle-orm'
import { integer, pgTable, serial, text, timestamp, withReplicas } from 'drizzle-orm/pg-core'
import { drizzle, type PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import { below, type Context, type Mix } from './mix.js'

// A web application on Drizzle: sessions, page views, a counter, `updated_at` triggers and a redirect after each form.

const [USERS, POSTS] = [5000, 10_000]

const version = () => integer()
const users = pgTable('users', { id: serial(), name: text(), version: version() })
const sessions = pgTable('sessions', { token: text(), user_id: integer(), seen_at: timestamp(), version: version() })
const posts = pgTable('posts', {
  id: serial(),
  author_id: integer(),
  title: text(),
  replies: integer(),
  version: version(),
})
const comments = pgTable('comments', {
  id: serial(),
  post_id: integer(),
  author_id: integer(),
  body: text(),
  version: version(),
})
const pageViews = pgTable('page_views', { id: serial(), post_id: integer() })

const port = sql<number>`inet_server_port()`
const next = (column) => sql`${column} + 1`
/** A fifth of the visits go to the hundred most popular posts. */
const anyPost = (random) => 1 + below(random, random() < 0.2 ? 100 : POSTS)

type Forum = Context<PostgresJsDatabase>

async function signedIn({ reader: db, random, read }: Forum) {
  const token = `token ${1 + below(random, USERS)}`
  const [{ id }] = await read(
    db
      .select({ id: users.id, name: users.name, user: users.version, session: sessions.version, port })
      .from(sessions)
      .innerJoin(users, eq(users.id, sessions.user_id))
      .where(eq(sessions.token, token)),
    ([row]) => [
      [[token], row.session],
      [[`user ${row.id}`], row.user],
    ],
  )
  return { id, token }
}

async function showPost({ reader: db, read }: Forum, id: number) {
  const post = await read(
    db.select({ title: posts.title, version: posts.version, port }).from(posts).where(eq(posts.id, id)),
    ([row]) => [[[`post ${id}`], row?.version ?? 0]],
  )
  if (post.length === 0) return
  await read(
    db
      .select({ body: comments.body, version: comments.version, port })
      .from(comments)
      .where(eq(comments.post_id, id))
      .orderBy(comments.id),
    (rows) => [[[`comments on ${id}`], rows.reduce((sum, row) => sum + row.version, 0)]],
  )
}

const operations: Mix<PostgresJsDatabase>['operations'] = {
  viewPost: [
    55,
    async (context) => {
      const id = anyPost(context.random)
      await signedIn(context)
      await showPost(context, id)
      await context.writer.insert(pageViews).values({ post_id: id })
    },
  ],
  frontPage: [
    10,
    ({ reader: db, read }) =>
      read(
        db
          .select({ id: posts.id, title: posts.title, version: posts.version, port })
          .from(posts)
          .orderBy(desc(posts.id))
          .limit(20),
        (rows) => [[['new post'], rows[0].id - POSTS], ...rows.map((row) => [[`post ${row.id}`], row.version])],
      ),
  ],
  profile: [
    20,
    ({ reader: db, random, read }) => {
      const id = 1 + below(random, USERS)
      return read(
        db
          .select({
            name: users.name,
            user: users.version,
            id: posts.id,
            title: posts.title,
            version: posts.version,
            port,
          })
          .from(users)
          .leftJoin(posts, eq(posts.author_id, users.id))
          .where(eq(users.id, id)),
        (rows) => [
          [[`user ${id}`], rows[0].user],
          [[`new post by ${id}`], rows.filter((row) => row.id > POSTS).length],
          ...rows.map((row) => [[`post ${row.id}`], row.version]),
        ],
      )
    },
  ],
  keepSession: [
    8,
    async (context) => {
      const { token } = await signedIn(context)
      const change = { seen_at: new Date(), version: next(sessions.version) }
      await context.writer.update(sessions).set(change).where(eq(sessions.token, token))
      context.wrote(token)
    },
  ],
  comment: [
    5,
    async (context) => {
      const [id, author] = [anyPost(context.random), await signedIn(context)]
      await context.writer.transaction(async (tx) => {
        await tx.insert(comments).values({ post_id: id, author_id: author.id, body: 'a reply', version: 1 })
        await tx
          .update(posts)
          .set({ replies: next(posts.replies), version: next(posts.version) })
          .where(eq(posts.id, id))
      })
      context.wrote(`comments on ${id}`, `post ${id}`)
      await showPost(context, id)
    },
  ],
  newPost: [
    1,
    async (context) => {
      const author = await signedIn(context)
      const id = await context.writer.transaction(async (tx) => {
        const post = { author_id: author.id, title: 'a question', replies: 0, version: 1 }
        const [{ id }] = await tx.insert(posts).values(post).returning({ id: posts.id })
        await tx.insert(comments).values({ post_id: id, author_id: author.id, body: 'its text', version: 1 })
        return id
      })
      context.wrote('new post', `new post by ${author.id}`, `post ${id}`, `comments on ${id}`)
      await showPost(context, id)
    },
  ],
  editProfile: [
    1,
    async (context) => {
      const { id } = await signedIn(context)
      await context.writer
        .update(users)
        .set({ name: `user ${context.random()}`, version: next(users.version) })
        .where(eq(users.id, id))
      context.wrote(`user ${id}`)
    },
  ],
}

export const forum: Mix<PostgresJsDatabase> = {
  schema: `
    create table users (id serial primary key, name text, updated_at timestamptz, version int default 0);
    create table sessions (token text primary key, user_id int references users on delete cascade, seen_at timestamp, version int default 0);
    create table posts (id serial primary key, author_id int references users, title text, replies int, updated_at timestamptz, version int default 0);
    create table comments (id serial primary key, post_id int references posts on delete cascade, author_id int references users, body text, version int default 0);
    create table page_views (id serial primary key, post_id int, at timestamptz default now());
    create function touch() returns trigger language plpgsql as 'begin new.updated_at = now(); return new; end';
    create trigger touch before update on users for each row execute function touch();
    create trigger touch before update on posts for each row execute function touch();
    insert into users (name) select 'user ' || n from generate_series(1, ${USERS}) n;
    insert into sessions (token, user_id) select 'token ' || id, id from users;
    insert into posts (author_id, title, replies) select 1 + n % ${USERS}, 'post ' || n, 3 from generate_series(1, ${POSTS}) n;
    insert into comments (post_id, author_id, body) select id, author_id, 'comment ' || n from posts, generate_series(1, 3) n;
    create index on posts (author_id);
    create index on comments (post_id);
    analyze users, sessions, posts, comments;`,
  open(client, replica) {
    const db = replica ? withReplicas(drizzle(client), [drizzle(replica)]) : drizzle(client)
    return { reader: db, writer: db }
  },
  operations,
}
