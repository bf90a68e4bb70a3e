import { expect, test } from 'vitest'
import { ITEMS, sharedCluster } from '../support/index.js'
import { run } from '../support/processes.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })

const INSERTS = `
  const [primary, replicas] = process.argv.slice(1)
  async function insertAll(query) {
    for (let row = 0; row < 600; row++)
      await query('insert into items (name) values ($1)', [Buffer.alloc(1e6, 97 + (row % 26)).toString()])
  }`

const ON_PG = `${INSERTS}
  const { default: pg } = await import('postgres-resolver/pg')
  const pool = new pg.Pool({ connectionString: primary, replicas })
  await pool.transaction((client) => insertAll((text, values) => client.query(text, values)))
  await pool.end()`

const ON_POSTGRES_JS = `${INSERTS}
  const { default: postgres } = await import('postgres-resolver')
  const sql = postgres(primary, { replicas })
  await sql.begin((tx) => insertAll(tx.unsafe))
  await sql.end()`

test.each(['postgres3', 'postgres', 'pg'])(
  '600 values of 1 MB in one transaction fit a heap of 64 MB on %s',
  async (driver) => {
    await cluster.primary.admin`truncate items`
    const flags = ['--max-old-space-size=64', '--import', './bench/choose-driver.mjs', '--input-type=module']
    const program = driver === 'pg' ? ON_PG : ON_POSTGRES_JS
    const { code, stderr } = await run(
      process.execPath,
      [...flags, '-e', program, ...cluster.servers.map(({ url }) => url)],
      {
        env: { DRIVER_PACKAGE: driver === 'pg' ? 'postgres' : driver },
      },
    )
    expect([code, stderr]).toEqual([0, ''])
    expect(await cluster.primary.admin`select from items`).toHaveLength(600)
  },
)
