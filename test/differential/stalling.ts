const { default: postgres } = await import(process.env.CLIENT)
const [url, replica] = process.env.URLS.split(' ')

// The event loop stands still just after the first queries are made.
const sql = replica ? postgres(url, { replicas: [replica] }) : (postgres.overBarePg ?? postgres)(url)
const queries = [sql`insert into items default values`.execute(), sql`select from items limit 0`.execute()]
await new Promise((resolve) => setImmediate(resolve))
Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 11_000)
const outcomes = queries.map((query) =>
  query.then(
    ({ count }) => count,
    ({ code }) => code,
  ),
)
console.log(JSON.stringify(await Promise.all(outcomes)))
await sql.end()
