import postgres, { type Options, type QueryEvent, type Reason } from 'postgres-resolver'
import { handler } from 'postgres-resolver/http'

// A program written for release 0.2.0, which printed written-for-0.2.0.txt. Change neither to make a test pass.
// The replica's replay is paused while it runs.

const show = (name: string, value: unknown): void => console.log(`${name}: ${JSON.stringify(value)}`)

let offload = 1
const options: Options = {
  replicas: [{ url: process.env.REPLICA, name: 'reader' }],
  max_lag: 600,
  max_wait: 1,
  wait_for: 'related',
  reserve: 'lazy',
  read_only_transactions: 'replica',
  offload: () => offload,
  health: { timeout: 20, abandon_after: 300 },
}
const sql = postgres(process.env.PRIMARY, options)
const events: QueryEvent[] = []
sql.cluster.on('query', (event) => events.push(event))
await sql.cluster.ping()

const note = async (client: postgres.Sql | postgres.TransactionSql | postgres.ReservedSql, id: number) =>
  (await client`select body, pg_is_in_recovery() as standby from notes where id = ${id}`)[0]

show('a read', await note(sql, 1))
const { target, footprint } = await sql.route('update notes set body = $1 where id = $2')
show('a footprint', [target, footprint])
show('a read-only transaction', await sql.begin('read only', (tx) => note(tx, 1)))
const reserved = await sql.reserve()
show('a lazy connection', await note(reserved, 1))
reserved.release()
const tenant = () =>
  sql`select current_setting('app.tenant') as tenant, current_user as role, pg_is_in_recovery() as standby`
show(
  'a role and settings',
  await sql.with({ role: 'app', settings: { 'app.tenant': 'a' } }, async () => await tenant()),
)

offload = 0
show('held back', await note(sql, 1))
offload = 1

await sql`update notes set body = ${'changed'} where id = ${1}`
show('a related read', await note(sql, 1))
const reason: Reason | undefined = events.at(-1)?.reason
show('its event', [reason, events.at(-1)?.waitedFor])
show('an unrelated read', await note(sql, 2))
const report = sql.cluster.report()
show('the report', [Object.keys(report).slice(0, 5), report.statements.map(({ reason }) => reason)])

const respond = handler(sql, async (request: Request) => {
  if (request.method === 'POST') await sql`update notes set body = ${'posted'} where id = ${2}`
  return Response.json(await note(sql, 2))
})
const posted = await respond(new Request('http://localhost/', { method: 'POST' }))
const headers = { 'x-read-after': posted.headers.get('x-read-after') ?? '' }
show('a token', [headers['x-read-after'].slice(0, 2), posted.headers.has('set-cookie')])
show('a request with it', await (await respond(new Request('http://localhost/', { headers }))).json())

await sql.end()
