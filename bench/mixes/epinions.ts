import { asTheyAre, below, type Mix } from './mix.js'

// Epinions' nine procedures with OLTP-Bench's weights: five that read, and four updates that are half of the load.

const [USERS, ITEMS, REVIEWS_EACH, TRUSTED_EACH] = [2000, 1000, 20, 10]

const reviewerOf = (item: number, index: number) => (item * 37 + index * 101) % USERS
const trustedBy = (user: number, index: number) => (user * 13 + index * 101) % USERS
const all = (length: number, of: (index: number) => number) => Array.from({ length }, (_, index) => of(index))

const eachReview = (rows) => rows.map(({ i_id, u_id, version }) => [[`review ${i_id} ${u_id}`], version])

export const epinions: Mix = {
  schema: `
    create table useracct (u_id int primary key, name text, version int default 0);
    create table item (i_id int primary key, title text, version int default 0);
    create table review (a_id serial, u_id int references useracct, i_id int references item, rating int, version int default 0);
    create table trust (source_u_id int references useracct, target_u_id int references useracct, trust int, version int default 0);
    insert into useracct select id, 'user ' || id from generate_series(0, ${USERS - 1}) id;
    insert into item select id, 'item ' || id from generate_series(0, ${ITEMS - 1}) id;
    insert into review (u_id, i_id, rating)
      select (i_id * 37 + n * 101) % ${USERS}, i_id, n % 5 from item, generate_series(0, ${REVIEWS_EACH - 1}) n;
    insert into trust
      select u_id, (u_id * 13 + n * 101) % ${USERS}, 1 from useracct, generate_series(0, ${TRUSTED_EACH - 1}) n;
    create index on review (u_id);
    create index on review (i_id);
    create index on trust (source_u_id);
    create index on trust (target_u_id);
    analyze useracct, item, review, trust;`,
  open: asTheyAre,
  operations: {
    reviewsOfItem: [
      10,
      ({ reader: sql, random, read }) => {
        const item = below(random, ITEMS)
        return read(
          sql`select r.*, i.title, i.version as item_version, inet_server_port() as port
              from review r, item i where i.i_id = r.i_id and r.i_id = ${item} order by rating desc limit 10`,
          (rows) => [...eachReview(rows), [[`item ${item}`], rows[0].item_version], [[`reviews of ${item}`]]],
        )
      },
    ],
    reviewsByUser: [
      10,
      ({ reader: sql, random, read }) => {
        const user = reviewerOf(below(random, ITEMS), below(random, REVIEWS_EACH))
        return read(
          sql`select r.*, u.name, u.version as user_version, inet_server_port() as port
              from review r, useracct u where u.u_id = r.u_id and r.u_id = ${user} order by rating desc limit 10`,
          (rows) => [...eachReview(rows), [[`user ${user}`], rows[0].user_version], [[`reviews by ${user}`]]],
        )
      },
    ],
    ratingByTrusted: [
      10,
      ({ reader: sql, random, read }) => {
        const [item, user] = [below(random, ITEMS), below(random, USERS)]
        const trusted = all(TRUSTED_EACH, (index) => trustedBy(user, index))
        const joined = all(REVIEWS_EACH, (index) => reviewerOf(item, index)).filter((id) => trusted.includes(id))
        return read(
          sql`select avg(rating), coalesce(sum(r.version), 0)::int as versions, inet_server_port() as port
              from review r, trust t where r.u_id = t.target_u_id and r.i_id = ${item} and t.source_u_id = ${user}`,
          ([row]) => [[joined.map((id) => `review ${item} ${id}`), row.versions]],
        )
      },
    ],
    ratingOfItem: [
      10,
      ({ reader: sql, random, read }) => {
        const item = below(random, ITEMS)
        return read(
          sql`select avg(rating), sum(version)::int as versions, inet_server_port() as port from review r where r.i_id = ${item}`,
          ([row]) => [[[`reviews of ${item}`], row.versions]],
        )
      },
    ],
    reviewsByTrusted: [
      10,
      async ({ reader: sql, random, read }) => {
        const [item, user] = [below(random, ITEMS), below(random, USERS)]
        await read(sql`select *, inet_server_port() as port from review r where r.i_id = ${item}`, eachReview)
        await read(sql`select *, inet_server_port() as port from trust t where t.source_u_id = ${user}`, (rows) =>
          rows.map(({ target_u_id, version }) => [[`trust ${user} ${target_u_id}`], version]),
        )
      },
    ],
    renameUser: [
      10,
      async ({ writer: sql, random, wrote }) => {
        const user = below(random, USERS)
        await sql`update useracct set name = ${`user ${random()}`}, version = version + 1 where u_id = ${user}`
        wrote(`user ${user}`)
      },
    ],
    retitleItem: [
      10,
      async ({ writer: sql, random, wrote }) => {
        const item = below(random, ITEMS)
        await sql`update item set title = ${`item ${random()}`}, version = version + 1 where i_id = ${item}`
        wrote(`item ${item}`)
      },
    ],
    changeRating: [
      10,
      async ({ writer: sql, random, wrote }) => {
        const item = below(random, ITEMS)
        const user = reviewerOf(item, below(random, REVIEWS_EACH))
        await sql`update review set rating = ${below(random, 5)}, version = version + 1 where i_id = ${item} and u_id = ${user}`
        wrote(`review ${item} ${user}`, `reviews of ${item}`, `reviews by ${user}`)
      },
    ],
    changeTrust: [
      20,
      async ({ writer: sql, random, wrote }) => {
        const source = below(random, USERS)
        const target = trustedBy(source, below(random, TRUSTED_EACH))
        await sql`update trust set trust = ${below(random, 2)}, version = version + 1
                  where source_u_id = ${source} and target_u_id = ${target}`
        wrote(`trust ${source} ${target}`)
      },
    ],
  },
}
