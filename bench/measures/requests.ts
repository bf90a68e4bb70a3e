import { AsyncLocalStorage } from 'node:async_hooks'
import { createServer } from 'node:http'
import { Duplex } from 'node:stream'
import { middleware } from 'postgres-resolver/http'
import { bare, besideBare, driver, pointRead, resolver } from '../drivers.js'
import { compare } from '../rounds.js'
import { type Row, throughputRow } from '../rows.js'
import { anyId, atEnd, benchCluster, withoutPasswords } from '../setting.js'

const CALLERS = 64
const REQUEST = Buffer.from('GET / HTTP/1.1\r\nHost: localhost\r\nCookie: theme=dark; language=en\r\n\r\n')

/** Node's own HTTP server on streams in memory, so that no socket and no HTTP client dilutes the cost. */
function serving(listener) {
  const server = createServer(listener)
  const callers = Array.from({ length: CALLERS }, () => {
    let answered: () => void
    const writev = (_, done) => [done(), answered()]
    const socket = new Duplex({ read() {}, writev })
    server.emit('connection', socket)
    atEnd(() => socket.destroy())
    return () =>
      new Promise<void>((resolve) => {
        answered = resolve
        socket.push(REQUEST)
      })
  })
  return (caller: number) => callers[caller]()
}

export async function* requests(): AsyncGenerator<Row> {
  const cluster = withoutPasswords(await benchCluster())
  const storage = new AsyncLocalStorage()
  const inSession = (client) => {
    const read = pointRead(client)
    const request = async () => await read()
    return client.session ? () => client.session(request) : () => storage.run({}, request)
  }
  const overHttp = (client) => {
    const read = pointRead(client)
    const enter = client.session ? middleware(client) : (_request, _response, next) => storage.run({}, next)
    return serving((request, response) => enter(request, response, () => read().then(() => response.end('done'))))
  }
  const { other, ...sides } = besideBare(cluster, cluster.replicas[0])
  const [session] = await compare({ ...sides, ...(other && { other }) }, [
    { on: inSession, callers: CALLERS, count: driver.busyRound },
  ])
  yield throughputRow(`a session for each read, ${driver.name}`, session, { atLeast: 0.95 })
  const [http] = await compare(sides, [{ on: overHttp, callers: CALLERS, count: driver.busyRound / 2 }])
  yield throughputRow(`the HTTP middleware, ${driver.name}`, http, { atLeast: 0.95 })
}

export async function* tenants(): AsyncGenerator<Row> {
  const servers = await benchCluster()
  await servers.primary.admin.unsafe(`
    create role tenant;
    grant select on accounts to tenant;
    alter table accounts enable row level security;
    create policy own on accounts using (id % 100 = current_setting('app.tenant')::int)`)
  await servers.caughtUp()
  const cluster = withoutPasswords(servers)

  const read = async (client, id: number) => {
    const { length } = await driver.query(client, 'select id, name from accounts where id = $1', [id])
    if (length !== 1) throw new Error("a tenant's row was not found")
  }
  const inScope = (client, id: number) =>
    client.with({ role: 'tenant', settings: { 'app.tenant': String(id % 100) } }, () => read(client, id))
  const byRecipe = (client, id: number) =>
    driver.begin(client, async (transaction) => {
      const text = "select set_config('role', 'tenant', true), set_config('app.tenant', $1, true)"
      await driver.query(transaction, text, [String(id % 100)])
      await read(transaction, id)
    })
  const on = (client) => () => (client.with ? inScope : byRecipe)(client, anyId())
  const loads = [1, 8].map((callers) => ({ on, callers, count: 64 }))
  const sides = { subject: () => resolver(cluster), baseline: () => bare(cluster.primary) }
  for (const [index, comparison] of (await compare(sides, loads, { sets: 9 })).entries())
    yield throughputRow(`${loads[index].callers} in flight, ${driver.name}`, comparison, { atLeast: 1.5 })
}
