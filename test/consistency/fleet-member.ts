import pg from '../../src/drivers/pg/index.js'
import postgres from '../../src/index.js'

// One process of a fleet. It runs the statements that its parent sends, on a client that the parent has had it make.

let client: { run(text: string, values: unknown[]): Promise<unknown[]>; status(): unknown; end(): Promise<unknown> }
let warnings: string[] = []
const ignore = () => {}
const logger = {
  debug: ignore,
  info: ignore,
  error: ignore,
  warn: ({ event }, message) => event === 'write-log' && warnings.push(message),
}

const DRIVERS = {
  postgres(options) {
    const sql = postgres({ ...options, logger, onnotice: ignore })
    return {
      run: async (text, values) => [...(await sql.unsafe(text, values))],
      inTransaction: (text, values) => sql.begin((tx) => tx.unsafe(text, values)).then(ignore),
      status: () => sql.cluster.status().writeLog,
      end: () => sql.end({ timeout: 0 }),
    }
  },
  pg(options) {
    const pool = new pg.Pool({ ...options, logger })
    return {
      run: async (text, values) => (await pool.query(text, values)).rows,
      async inTransaction(text, values) {
        const held = await pool.connect()
        await held.query('begin')
        await held.query(text, values)
        await held.query('commit').finally(() => held.release())
      },
      status: () => pool.cluster.status().writeLog,
      end: () => pool.end(),
    }
  },
}

const OWN_METHODS = {
  async open(driver: string, options) {
    await client?.end()
    client = DRIVERS[driver](options)
    warnings = []
  },
  warnings: () => warnings,
}

process.on('message', async ({ id, method, args }) => {
  try {
    process.send({ id, result: await (OWN_METHODS[method] ?? client[method])(...args) })
  } catch (error) {
    process.send({ id, error: String(error) })
  }
})
process.on('disconnect', () => process.exit())
