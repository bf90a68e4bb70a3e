import { AsyncLocalStorage } from 'node:async_hooks'
import { createRequire } from 'node:module'
import { context } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { PgInstrumentation } from '@opentelemetry/instrumentation-pg'
import { BasicTracerProvider } from '@opentelemetry/sdk-trace-base'
import Cursor from 'pg-cursor'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { createModule } from '../../src/drivers/pg/module.js'
import { until } from '../support/index.js'
import { comparingSuite } from './compare.js'
import { bare, ending, isOnReplica, nodesOf, one, ours, withClient } from './support.js'

const { cluster, expectSame } = comparingSuite()

const MY_NOTE = 'select body from my_notes'

/** Turns OpenTelemetry's instrumentation on for one run. pg is loaded already, so its patches are applied by hand. */
async function traced(run) {
  const [started, ended] = [[], []]
  const processor = { onStart: (span) => started.push(span), onEnd: (span) => ended.push(span), shutdown() {} }
  const provider = new BasicTracerProvider({ spanProcessors: [processor] })
  const instrumentation = new PgInstrumentation({ enabled: false })
  instrumentation.setTracerProvider(provider)
  const modules = { pg: bare, 'pg-pool': createRequire(import.meta.url)('pg-pool') }
  const definitions = instrumentation.getModuleDefinitions()
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
  for (const { name, patch } of definitions) patch(modules[name])
  try {
    await run(provider.getTracer('test'))
    return { ended, open: started.length - ended.length }
  } finally {
    for (const { name, unpatch } of definitions) unpatch(modules[name])
    context.disable()
  }
}

describe('a tracer', () => {
  test('of OpenTelemetry sees each statement once, under its request, on its server, and none of ours', async () => {
    const seen = await expectSame(async ({ pool, hasReplica }) => {
      const { ended, open } = await traced(async (tracer) => {
        const db = pool({ max: 2 })
        const request = (name, run) => tracer.startActiveSpan(name, (span) => run().finally(() => span.end()))
        await request('set-up', () => db.query("set work_mem = '5MB'"))
        await request('write', () => db.query("insert into items (name) values ('x')"))
        const read = (id) => request(`read ${id}`, () => db.query(`select name from items where id = ${id}`))
        await Promise.all([1, 2, 3, 4, 5, 6].map(read))
        await request('failure', () => db.query('insert into items (id) values (1)').catch(() => {}))
        await db.end()
      })
      const nameOf = (id) => ended.find((span) => span.spanContext().spanId === id)?.name
      const queries = ended.filter(({ name }) => name.startsWith('pg.query'))
      const ports = queries.map(({ attributes }) => attributes['server.port'])
      expect(ports.includes(cluster.replicas[0].port)).toBe(hasReplica)
      const lines = queries.map(
        (span) => `${nameOf(span.parentSpanContext?.spanId)}: ${span.attributes['db.query.text']}`,
      )
      return { open, lines: lines.sort() }
    })
    expect(seen).toMatchObject({ open: 0, lines: { length: 9 } })
    expect(seen.lines).toContain('read 6: select name from items where id = 6')
  })

  test('that wraps Client.prototype.query sees the text and the values of every kind of query', async () => {
    const query = vi.spyOn(bare.Client.prototype, 'query')
    onTestFinished(() => query.mockRestore())
    const seen = await expectSame(({ pool }) =>
      withClient(pool(), async (client) => {
        query.mockClear()
        await client.query('select name from items where id = $1', [1])
        await client.query({ name: 'named', text: 'delete from items where id = $1', values: [2] })
        await client.query(new Cursor('select id from items')).read(10)
        return query.mock.calls.map(([first, values]) => [first.text ?? first, first.values ?? (values?.map && values)])
      }),
    )
    expect(seen).toHaveLength(3)
  })

  test("can tell our control connections from the application's on the server", async () => {
    const pool = ending(new ours.Pool({ ...nodesOf(cluster), application_name: 'shop' }))
    await until(() => isOnReplica(pool))
    for (const { admin } of cluster.servers) {
      const rows =
        await admin`select distinct application_name from pg_stat_activity where application_name like '%shop%'`
      expect(rows.map(({ application_name }) => application_name).sort()).toEqual(['postgres-resolver shop', 'shop'])
    }
  })
})

describe('a subclass', () => {
  test("of Pool sets the request's tenant in connect, for pool.query too", async () => {
    const seen = await expectSame(async ({ pg, options, closing }) => {
      const tenant = new AsyncLocalStorage()
      class TenantPool extends pg.Pool {
        connect(callback) {
          const name = tenant.getStore()
          const ready = super.connect().then(async (client) => {
            await client.query("select set_config('app.tenant', $1, false)", [name])
            return client
          })
          return callback ? void ready.then((client) => callback(undefined, client, client.release), callback) : ready
        }
      }
      const db = closing(new TenantPool({ ...options, max: 2 }))
      const reads = [db, db, db.primary ?? db, db.replica ?? db].map((each, index) =>
        tenant.run('abca'[index], () => one(each, MY_NOTE)),
      )
      return Promise.all(reads)
    })
    expect(seen).toEqual(['of a', 'of b', 'of c', 'of a'])
  })

  test.each(['ours', "pg's"])("of Client (%s) that changes its options stays with its pool's scopes", async (kind) => {
    const seen = await expectSame(async ({ pg, pool, hasReplica }) => {
      class Named extends (kind === 'ours' ? pg : bare).Client {
        constructor(config) {
          super({ ...config, application_name: 'named' })
        }
      }
      const db = pool({ Client: Named, max: 1 })
      const read = () => db.query('select body, pg_is_in_recovery() as standby from my_notes')
      if (pg === bare) await db.query("set app.tenant = 'b'")
      const { rows } = await (pg === bare ? read() : db.with({ settings: { 'app.tenant': 'b' } }, read))
      expect(rows[0].standby).toBe(hasReplica)
      const name = await one(db.primary ?? db, 'show application_name')
      return [rows.map(({ body }) => body), name, await withClient(db, (client) => client instanceof Named)]
    })
    expect(seen).toEqual([['of b'], 'named', true])
  })

  test('of Client that changes what its session sees keeps its reads', async () => {
    const seen = await expectSame(({ pg, pool }) => {
      class OfTenant extends pg.Client {
        constructor(config) {
          super({ ...config, options: '-c app.tenant=c' })
        }
      }
      return one(pool({ Client: OfTenant }), MY_NOTE)
    })
    expect(seen).toBe('of c')
  })

  test("of pg's own Client may set the session up in connect", async () => {
    class SetUp extends bare.Client {
      connect(callback) {
        const ready = super.connect().then(() => this.query("set app.tenant = 'a'"))
        return callback ? void ready.then(() => callback(), callback) : ready
      }
    }
    const seen = await expectSame(async ({ pool }) => {
      const db = pool({ Client: SetUp })
      return [await one(db, MY_NOTE), await one(db, `${MY_NOTE} for update`)]
    })
    expect(seen).toEqual(['of a', 'of a'])
  })

  test('keeps its own members, whatever their names', async () => {
    const seen = await expectSame(({ pg, options, closing }) => {
      const extended = (Base) =>
        class extends Base {
          constructor(config) {
            super(config)
            this.session = 'mine'
          }
          transaction() {
            return 'my transaction'
          }
          token() {
            return 'my token'
          }
        }
      const made = [closing(new (extended(pg.Pool))(options)), new (extended(pg.Client))(options)]
      return made.map((each) => [each.transaction(), each.token(), each.session])
    })
    expect(seen).toEqual(Array(2).fill(['my transaction', 'my token', 'mine']))
  })
})

describe('a module', () => {
  test('gives its pools its own Client', async () => {
    const seen = await expectSame(({ pg, options, closing }) => {
      const module = pg.withOptions?.(options) ?? pg
      return withClient(closing(new module.Pool(options)), (client) => client instanceof module.Client)
    })
    expect(seen).toBe(true)
  })

  test("has a Client that works in pg's own Pool", async () => {
    const seen = await expectSame(async ({ pg, options, closing, hasReplica }) => {
      const db = closing(new bare.Pool({ ...options, Client: pg.Client }))
      await db.query("insert into items (name) values ('x')")
      const count = await one(db, 'select count(*)::int from items')
      expect(await isOnReplica(db)).toBe(hasReplica)
      return count
    })
    expect(seen).toBe(4)
  })

  test('is refused for a copy of pg that is too old, or that has changed inside', () => {
    expect(() => createModule({ ...bare, escapeIdentifier: undefined })).toThrow(/needs pg 8\.11 or later/)
    expect(() => createModule({ ...bare, Pool: class {} })).toThrow(/lacks newClient, _isFull, _pulseQueue/)
  })
})
