// What differs between the drivers. `transactions` are the ways to run a function on one connection.

const OPTIONS = { max: 4, health: { interval: 0.2, timeout: 0.8 }, failover_timeout: 30 }

export async function postgresJs(primary: string, replicas: string[], options = {}) {
  const { default: postgres } = await import('postgres-resolver')
  const sql = postgres(primary, { replicas, ...OPTIONS, ...options, onnotice: () => {} })
  const on = (handle) => (text: string, values: number[]) => handle.unsafe(text, values, { prepare: true })
  return {
    resolver: sql,
    query: on(sql),
    transactions: [
      (body) => sql.begin((tx) => body(on(tx))),
      async (body) => {
        const reserved = await sql.reserve()
        await body(on(reserved)).finally(reserved.release)
      },
    ],
    end: () => sql.end({ timeout: 5 }),
  }
}

export async function nodePostgres(primary: string, replicas: string[], { prepare, ...options } = {}) {
  const { default: pg } = await import('postgres-resolver/pg')
  const pool = new pg.Pool({ connectionString: primary, replicas, ...OPTIONS, ...options }).on('error', () => {})
  const on = (client) => async (text: string, values: number[]) => (await client.query(text, values)).rows
  const checkedOut = async (body) => {
    const client = await pool.connect()
    const onError = () => {}
    client.on('error', onError)
    let failure: Error
    try {
      await body(on(client))
    } catch (error) {
      failure = error
      throw error
    } finally {
      client.off('error', onError).release(failure)
    }
  }
  return {
    resolver: pool,
    query: on(pool),
    transactions: [
      checkedOut,
      (body) =>
        checkedOut(async (query) => {
          await query('begin')
          await body(query)
          await query('commit')
        }),
    ],
    end: () => pool.end(),
  }
}
