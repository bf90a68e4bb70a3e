import PgBoss from 'pg-boss'
import { describe, expect, onTestFinished, test } from 'vitest'
import { errorOf, sharedCluster, startLoad, until } from '../support/index.js'
import { bare, ours, poolOn, statementsLogged } from './support.js'

const cluster = sharedCluster({ settings: { log_statement: 'all' } })

const book = (title: string) => ({
  title,
  price: '12.50',
  tags: ['a', 'b,"c'],
  details: { pages: 3 },
  published: new Date('2020-01-02T03:04:05Z'),
})

async function emptyDatabase() {
  await cluster.primary.admin.unsafe('drop schema public cascade; create schema public authorization app')
  await cluster.caughtUp()
}

async function tour(app) {
  const seen = [await app.migrate()]
  for (const title of ['one', 'two', 'three', 'four']) seen.push(await app.create(book(title)))
  seen.push(await app.update(1, 'first'), await app.find(1), await app.remove(2), await app.find(2))
  seen.push(await app.transaction(async (inside) => [await inside.create(book('kept')), await inside.list()]))
  const undone = app.transaction(async (inside) => {
    await inside.update(1, 'lost')
    throw new Error('undo')
  })
  seen.push((await errorOf(undone)).message, await app.list())
  for await (const row of (await app.stream?.()) ?? []) seen.push(row)
  return seen
}

// Prisma's adapter accepts only a pool of the newer pg that it depends on, so it cannot run on the bare lowest either.
const LIBRARIES = ['drizzle', 'kysely', 'knex', 'typeorm', 'sequelize', ...(process.env.PG_PACKAGE ? [] : ['prisma'])]

describe.each(LIBRARIES)('%s', (name) => {
  async function start(pg, options = {}) {
    await emptyDatabase()
    const { open } = await import(`./libraries/${name}.ts`)
    const app = await open(pg, { connectionString: cluster.primary.url, ...options })
    onTestFinished(async () => void (await app.close()))
    return app
  }

  const withReplicas = () => start(ours, { replicas: cluster.replicas.map(({ url }) => url) })

  /** Counts, on each server, the reads of `books` that the library makes. */
  const readsOn = (run) => statementsLogged(cluster.servers, /select .* from ("public"\.)?"books"/i, run)

  async function warmed() {
    const app = await withReplicas()
    await app.migrate()
    await app.create(book('one'))
    await until(async () => (await readsOn(() => Promise.all([app.find(1), app.list()])))[0] === 0)
    return app
  }

  test('runs a migration, CRUD, transactions and a stream with the values that it has on pg', async () => {
    const expected = await tour(await start(bare))
    expect(expected.flat(2)).toContainEqual(expect.objectContaining({ title: 'kept' }))
    expect(await tour(await withReplicas())).toEqual(expected)
  })

  test('offloads 90% of its reads between writes, and reads its own write with replay paused', async () => {
    const app = await warmed()
    const [onPrimary, ...onReplicas] = await readsOn(async () => {
      for (let read = 0; read < 100; read++) {
        if (read % 20 === 0) await app.create(book('more'))
        await app.find(1)
      }
    })
    expect(onPrimary).toBeLessThanOrEqual(10)
    expect(onReplicas[0] + onReplicas[1]).toBeGreaterThanOrEqual(90)

    for (const replica of cluster.replicas) {
      await replica.pauseReplay()
      onTestFinished(() => replica.resumeReplay())
    }
    await app.update(1, 'changed')
    expect(await app.find(1)).toMatchObject({ title: 'changed' })
    const { id } = await app.transaction((inside) => inside.create(book('new')))
    expect(await app.find(id)).toMatchObject({ title: 'new' })
  })

  test('survives the loss of a replica', async () => {
    const app = await warmed()
    const [doomed] = cluster.replicas
    const streamed = async () => {
      for await (const _ of (await app.stream?.()) ?? []);
    }
    const load = startLoad(async () => expect(await app.find(1)).toMatchObject({ title: 'one' }), 4)
    await load.progress(40)
    onTestFinished(() => doomed.start())
    await doomed.kill()
    await Promise.all([streamed(), streamed(), load.progress(40)])
    await load.stop()
    expect(load.errors).toEqual([])
  })
})

test('pg-boss installs itself and runs each of its jobs once, while the replicas lag', async () => {
  for (const replica of cluster.replicas) {
    await replica.pauseReplay()
    onTestFinished(() => replica.resumeReplay())
  }
  const pool = poolOn(cluster)
  const boss = new PgBoss({ db: { executeSql: (text, values) => pool.query(text, values) } })
  const [errors, done] = [[], []]
  await boss.on('error', (error) => errors.push(error)).start()
  await boss.createQueue('mail')
  const ids = []
  for (let job = 0; job < 20; job++) ids.push(await boss.send('mail', { job }))
  for (let worker = 0; worker < 3; worker++)
    await boss.work(
      'mail',
      { batchSize: 4, pollingIntervalSeconds: 0.5 },
      async (jobs) => void done.push(...jobs.map(({ id }) => id)),
    )
  await until(async () => (await boss.getQueueSize('mail', { before: 'completed' })) === 0)
  expect(await boss.getJobById('mail', ids[0])).toMatchObject({ state: 'completed', data: { job: 0 } })
  await boss.stop({ graceful: false })
  expect([errors, done.sort()]).toEqual([[], ids.sort()])
})
