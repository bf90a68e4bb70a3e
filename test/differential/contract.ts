import { once } from 'node:events'
import { createServer } from 'node:net'
import { setTimeout as pause } from 'node:timers/promises'
import { freePort } from '../harness/ports.js'
import { urlFor } from '../harness/server.js'
import { isVersion4, recordEvents, until } from '../support/index.js'
import { isOnPg, outcomeOf, type Scenario, type Setting, times, within } from './compare.js'

const REFUSALS = [
  ['Neon', 'ERROR', 'XX000', "Couldn't connect to compute node"],
  ['Supavisor', 'FATAL', 'XX000', '(EMAXCONN) max client connections reached'],
  ['a proxy of no known make', 'ERROR', 'P0001', 'try again later'],
]

/** Answers every login with an error, as a proxy does that has no server to offer. */
async function refusingProxy({ onFinished }: Setting, [severity, code, message]: string[]) {
  const fields = Buffer.from(`S${severity}\0C${code}\0M${message}\0\0`)
  const head = Buffer.from('E\0\0\0\0')
  head.writeInt32BE(fields.length + 4, 1)
  const server = createServer((socket) => {
    socket.on('error', () => {}).once('data', () => socket.end(Buffer.concat([head, fields])))
  })
  const port = await freePort()
  await once(server.listen(port, '127.0.0.1'), 'listening')
  onFinished(() => void server.close())
  return { port }
}

/** What the driver promises of its options and errors. */
export function contractScenarios(scenario: Scenario) {
  for (const limit of ['query_timeout', 'queue_timeout']) {
    scenario(
      `${limit} bounds the wait for a primary that does not answer`,
      limit.toUpperCase(),
      ({ open, primary, write }) => {
        primary.holdNew()
        return within(20, write(open({ [limit]: 1, ours: { failover_timeout: 60 } })))
      },
      isVersion4 && !isOnPg,
    )

    scenario(
      `${limit} bounds the wait for a primary that is down`,
      'failed',
      async ({ open, replica, write }) => {
        const sql = open({
          via: [{ url: urlFor(await freePort()) }, replica],
          [limit]: 1,
          ours: { failover_timeout: 60 },
        })
        return within(
          20,
          Promise.any([write(sql), sql.begin(write)]).catch(() => 'failed'),
        )
      },
      isVersion4 && !isOnPg,
    )
  }

  for (const [proxy, ...refusal] of REFUSALS) {
    scenario(`${proxy} refuses the replica's new connections`, Array(12).fill(0), async (setting) => {
      const sql = setting.open()
      await setting.read(sql)
      setting.replica.retarget(await refusingProxy(setting, refusal))
      return times(12, async (index) => {
        await pause(index * 20)
        return (await sql`select from items, pg_sleep(0.05) where name = ${setting.id}`).count
      })
    })
  }

  scenario('a connection for reading is reserved while the replica is away', [0, 'refused'], async (setting) => {
    const { open, replica, read, write, isOurs } = setting
    replica.hangUp()
    const sql = open({ max: 1 })
    const reserved = await (isOurs ? sql.replica : sql).reserve()
    if (!isOurs) await reserved`set default_transaction_read_only = on`
    return [await read(reserved), await write(reserved).catch(() => 'refused')]
  })

  scenario('a transaction fails at COMMIT', ['23505', 'reported'], async ({ open, isOurs, id }) => {
    const sql = open()
    const events = isOurs ? recordEvents(sql, 'query') : [{ outcome: 'error' }]
    await sql`create table ${sql(id)} (n int unique deferrable initially deferred)`
    const code = await outcomeOf(sql.begin((tx) => tx`insert into ${sql(id)} values (1), (1)`))
    return [code, events.some(({ outcome }) => outcome === 'error') ? 'reported' : events]
  })

  scenario(
    'no node ever answers',
    Array(3).fill(isOnPg ? 'Connection terminated due to connection timeout' : 'CONNECT_TIMEOUT'),
    ({ open, primary, replica, write, read }) => {
      for (const relay of [primary, replica]) relay.holdNew()
      return Promise.all(
        [write, read, (sql) => sql.begin(write)].map((run) => within(20, run(open({ connect_timeout: 1 })))),
      )
    },
  )

  // Version 4 waits for the callback.
  scenario(
    'end({ timeout: 0 }) cuts off an idle transaction',
    ['CONNECTION_CLOSED', 0],
    async ({ open, write, stored }) => {
      const sql = open()
      let isIdle = false
      const transaction = within(
        20,
        sql.begin(async (tx) => {
          isIdle = Boolean(await write(tx))
          await new Promise(() => {})
        }),
      )
      await until(() => isIdle, 60)
      await sql.end({ timeout: 0 })
      return [await transaction, await stored()]
    },
    !isVersion4 && !isOnPg,
  )

  scenario(
    'a query is made during a COPY on the only connection',
    // postgres.js 3.4.5 sends the query, and the server hangs up.
    process.env.DRIVER_PACKAGE === 'postgres-lowest' ? 'CONNECTION_CLOSED' : 'COPY_IN_PROGRESS',
    async ({ open, write }) => {
      const sql = open({ max: 1 })
      await write(sql)
      const stream = await sql`copy items (name) from stdin`.writable()
      stream.on('error', () => {})
      return within(20, write(sql))
    },
    !isOnPg,
  )
}
