import { setTimeout as pause } from 'node:timers/promises'
import { expect, onTestFinished, test, vi } from 'vitest'
import { driver, ITEMS, isVersion4, sharedCluster } from '../support/index.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })

const TIMERS = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'Date', 'performance', 'hrtime']
/** Version 3 itself sends nothing without `setImmediate`, nor connects without `setTimeout`. */
const FAKED = isVersion4 ? [...TIMERS, 'setImmediate', 'clearImmediate'] : TIMERS.slice(2)

async function usersTest(sql) {
  const seen = []
  for (const run of [(insert) => insert(sql), (insert) => sql.begin(insert)]) {
    const [{ id }] = await run((client) => client`insert into items default values returning id`)
    seen.push((await sql`select from items where id = ${id}`).count)
    vi.advanceTimersByTime(5000)
  }
  await sql.end()
  return seen
}

test.each(['before', 'after'])(
  'with the timers and the clock faked %s the import, a read follows a write',
  async (when) => {
    // The replica never gets the writes, so each read has to give up waiting for it.
    await cluster.replicas[0].pauseReplay()
    const tooLate = pause(15_000, 'it hangs', { ref: false })
    const fake = () => vi.useFakeTimers({ toFake: FAKED })
    onTestFinished(() => void vi.useRealTimers())
    vi.resetModules()
    if (when === 'before') fake()
    const { default: postgres } = await import('../../src/index.js')
    if (when === 'after') fake()

    const { url } = cluster.primary
    const clients = [driver(url), postgres(url, { replicas: [cluster.replicas[0].url] })]
    const [bare, ours] = [
      await Promise.race([usersTest(clients[0]), tooLate]),
      await Promise.race([usersTest(clients[1]), tooLate]),
    ]
    expect({ bare, ours }).toEqual({ bare: [1, 1], ours: [1, 1] })
  },
)
