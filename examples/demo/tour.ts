import type { QueryEvent, ResolverSql } from 'postgres-resolver'

export const USERS = 10_000

export const SCHEMA = `
  create table users (id serial primary key, name text, visits int default 0);
  insert into users (name) select 'user ' || n from generate_series(1, ${USERS}) n;
  create table jobs (id serial primary key, done boolean default false);
  create function try_job_lock() returns boolean language sql as 'select pg_try_advisory_xact_lock(42)';
  insert into jobs default values`

/** Ordinary repository code, with a line for each statement on where it ran. */
export async function tour(sql: ResolverSql, sent: string[]): Promise<void> {
  const lines: [QueryEvent, string][] = []
  const record = (event: QueryEvent): number => lines.push([event, sent.at(-1) ?? ''])
  sql.cluster.on('query', record)

  await sql`select count(*) from users`
  const [user] = await sql<[{ id: number }]>`insert into users (name) values (${'Ada'}) returning id`
  const found = await sql`select name from users where id = ${user.id}`
  await sql`select * from users order by name limit 10`
  await sql`select id from jobs for update skip locked`
  await sql`select try_job_lock()`
  await sql.transaction(() => sql`update jobs set done = true`)

  sql.cluster.off('query', record)
  for (const [{ node, reason }, text] of lines) {
    const isPlain = reason === 'read' || reason === 'write' || reason === 'function'
    console.log(`  ${node?.padEnd(9)} ${text.padEnd(52)} ${isPlain ? (await sql.route(text)).reason : reason}`)
  }
  console.log(`\n  The read straight after the insert found ${found.length} row.`)
}
