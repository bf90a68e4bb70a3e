import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { PrismaPg } from '@prisma/adapter-pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import pg from '../../../src/drivers/pg/index.js'
import { generatePrismaClient } from '../../pg/prisma-client.js'
import { sharedCluster, until } from '../../support/index.js'
import { run } from '../../support/processes.js'

const isInstalled = Boolean(process.env.CI) || existsSync(join(import.meta.dirname, 'node_modules/pg-promise'))
if (!isInstalled) console.warn('Skipping pg-promise, MikroORM and Slonik: run npm ci --prefix test/preload/libraries.')

const require = createRequire(import.meta.url)

/** The views show where a read ran. Each tenant has the book that is named after it. */
const cluster = sharedCluster({
  replicas: 1,
  schema: `
    create table notes (id serial primary key, body text);
    create view seen_notes as select *, pg_is_in_recovery() as standby from notes;
    create table stored_books (id int primary key, title text);
    insert into stored_books values (1, 'acme'), (2, 'globex');
    alter table stored_books enable row level security, force row level security;
    create policy own on stored_books using (title = current_setting('app.tenant', true));
    create view books as select *, to_jsonb(pg_is_in_recovery()) as details from stored_books`,
})

/** A write is read back although the replica lacks it, and reads return to the replica once it has caught up. */
async function expectFreshAndOffloaded(
  write: (body: string) => Promise<unknown>,
  find: (body: string) => Promise<{ standby: boolean }>,
) {
  const body = crypto.randomUUID()
  await cluster.replicas[0].pauseReplay()
  try {
    await write(body)
    expect(await find(body)).toMatchObject({ body, standby: false })
  } finally {
    await cluster.replicas[0].resumeReplay()
  }
  await until(async () => (await find(body)).standby)
}

describe.runIf(isInstalled)('a library with no place for a pool', () => {
  const driver = () => pg.withOptions({ replicas: cluster.replicas[0].url })

  test('pg-promise takes our Client', async () => {
    const db = require('pg-promise')()({ connectionString: cluster.primary.url, Client: driver().Client })
    onTestFinished(() => db.$pool.end())
    await expectFreshAndOffloaded(
      (body) => db.tx((tx) => tx.none('insert into notes (body) values ($1)', body)),
      (body) => db.one('select * from seen_notes where body = $1', body),
    )
  })

  test('MikroORM takes a dialect subclass', async () => {
    const { EntitySchema, MikroORM, PostgreSqlKnexDialect } = require('@mikro-orm/postgresql')
    const module = driver()
    class Dialect extends PostgreSqlKnexDialect {
      _driver() {
        return module
      }
    }
    const properties = { id: { type: 'number', primary: true }, body: { type: 'string' } }
    const Note = new EntitySchema({ name: 'Note', tableName: 'notes', properties })
    const Seen = new EntitySchema({
      name: 'Seen',
      tableName: 'seen_notes',
      properties: { ...properties, standby: { type: 'boolean' } },
    })
    const orm = await MikroORM.init({
      clientUrl: cluster.primary.url,
      entities: [Note, Seen],
      driverOptions: { client: Dialect },
    })
    onTestFinished(() => orm.close())
    await expectFreshAndOffloaded(
      (body) => {
        const em = orm.em.fork()
        em.create(Note, { body })
        return em.flush()
      },
      (body) => orm.em.fork().findOneOrFail(Seen, { body }),
    )
  })

  test('pg-promise, MikroORM and Slonik run unmodified under the preload', async () => {
    const program = `
      const url = process.env.DATABASE_URL
      const slonik = require('slonik')
      async function untilOnReplica(read) {
        for (let tries = 0; tries < 500; tries++, await new Promise((resolve) => setTimeout(resolve, 20)))
          if ((await read('select pg_is_in_recovery() as standby')).standby) return true
        return false
      }
      async function main() {
        const db = require('pg-promise')()(url)
        const orm = await require('@mikro-orm/postgresql').MikroORM.init({ clientUrl: url, discovery: { warnWhenNoEntities: false } })
        const pool = await slonik.createPool(url)
        console.log(await untilOnReplica((text) => db.one(text)), await untilOnReplica((text) => orm.em.execute(text, [], 'get')),
          await untilOnReplica(() => pool.one(slonik.sql.unsafe\`select pg_is_in_recovery() as standby\`)))
        await Promise.all([db.$pool.end(), orm.close(), pool.end()])
      }
      main()`
    const preload = createRequire(join(process.cwd(), 'package.json')).resolve('postgres-resolver/register')
    const env = { DATABASE_URL: cluster.primary.url, REPLICA_URL: cluster.replicas[0].url, FORCE_COLOR: '0' }
    const flags = ['--import', pathToFileURL(preload).href, '--input-type=commonjs', '-e', program]
    const { code, stdout, stderr } = await run(process.execPath, flags, { cwd: import.meta.dirname, env })
    expect([code, stdout], stderr).toEqual([0, 'true true true\n'])
  })
})

test("Prisma's calls of one tick keep their own tenants when each sets its tenant in a transaction", async () => {
  const { PrismaClient } = await import(generatePrismaClient())
  const pool = new pg.Pool({
    connectionString: cluster.primary.url,
    replicas: cluster.replicas[0].url,
    transactions: 'split',
  })
  const db = new PrismaClient({ adapter: new PrismaPg(pool, { disposeExternalPool: true }) })
  onTestFinished(() => db.$disconnect())

  const forTenant = (tenant: string) =>
    db.$extends({
      query: {
        async $allOperations({ args, query }) {
          const setTenant = db.$queryRaw`select set_config('app.tenant', ${tenant}, true)`
          return (await db.$transaction([setTenant, query(args)]))[1]
        },
      },
    })
  const select = { title: true, details: true }
  const bothBooks = (on) => Promise.all([1, 2].map((id) => on.book.findUnique({ where: { id }, select })))

  const seen = new Set<string>()
  await until(async () => {
    const books = (await Promise.all(['acme', 'globex'].map((tenant) => bothBooks(forTenant(tenant))))).flat()
    seen.add(JSON.stringify(books.map((book) => book?.title)))
    return books.every((book) => book === null || book.details === true)
  })
  expect([...seen]).toEqual(['["acme",null,null,"globex"]'])

  // The reason for the recipe: with scopes, the second tenant's calls are sent as the first tenant.
  const scoped = (tenant) => pool.with({ settings: { 'app.tenant': tenant } }, () => bothBooks(db))
  const [, ofGlobex] = await Promise.all(['acme', 'globex'].map(scoped))
  expect(ofGlobex[0]?.title).toBe('acme')
})
