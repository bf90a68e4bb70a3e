import { expect } from 'vitest'
import { until } from '../support/index.js'
import { seededRandom } from '../support/random.js'

export const SCHEMA = `create table orders (id int, part int, tenant text default current_setting('app.tenant', true))`

/** Writes both parts of an order in one transaction of a library's, or with `isLone`, one part by itself. */
export type PlaceOrder = (id: number, isLone: boolean) => Promise<unknown>

let lastId = 0

/**
 * Tenants place orders in scopes that end at random instants, by a timeout or a signal. Every order that was acknowledged
 * must be stored as its tenant, none may be stored in part, and no transaction may stay open.
 */
export async function endScopesAtRandom(client, admin, place: PlaceOrder) {
  const random = seededRandom(Number(process.env.SEED ?? 20261224))
  const orders = new Map<number, { tenant: string; parts: number; outcome: string }>()
  const unexpected = []
  const order = async (tenant: string, limits: object, isLone: boolean) => {
    const id = ++lastId
    const outcome = await client
      .with({ settings: { 'app.tenant': tenant }, ...limits }, async () => place(id, isLone))
      .then(
        () => 'acknowledged',
        (error) => {
          const { code, message } = error.cause ?? error
          if (code !== 'DEADLINE_EXCEEDED' && !/gave up|DEADLINE_EXCEEDED/.test(message)) unexpected.push(message)
          return 'stopped'
        },
      )
    orders.set(id, { tenant, parts: isLone ? 1 : 2, outcome })
  }

  // The span of instants follows the machine's speed, so that some scopes end in each statement and some end too late.
  let span = 10
  const caller = async (tenant: string) => {
    for (let round = 0; round < 30; round++) {
      const [after, controller] = [random() * span, new AbortController()]
      const timer = setTimeout(() => controller.abort(new Error('gave up')), after)
      await order(tenant, round % 2 ? { timeout: after / 1000 } : { signal: controller.signal }, false)
      clearTimeout(timer)
      const start = performance.now()
      await order(`${tenant} again`, {}, round % 3 === 0)
      if (round % 3 > 0) span = (span + 1.5 * (performance.now() - start)) / 2
    }
  }
  await Promise.all(['a', 'b', 'c'].map(caller))

  await until(
    async () =>
      (await admin`select from pg_stat_activity where usename = 'app' and state like 'idle in%'`).length === 0,
  )
  const rows =
    await admin`select id, tenant, count(*)::int as parts from orders where id = any(${[...orders.keys()]}::int[]) group by 1, 2`
  const stored = new Map(rows.map((row) => [row.id, row]))
  const isWrong = ([id, { tenant, parts, outcome }]) =>
    stored.has(id) ? stored.get(id).tenant !== tenant || stored.get(id).parts !== parts : outcome === 'acknowledged'
  expect({ unexpected, wrong: [...orders].filter(isWrong) }).toEqual({ unexpected: [], wrong: [] })
  expect([...orders.values()].filter(({ outcome }) => outcome === 'stopped').length).toBeGreaterThan(10)
}
