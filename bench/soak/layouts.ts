import { startPgBouncer } from '../../test/harness/pgbouncer.js'
import { startRedis } from '../../test/harness/redis.js'
import { type Relay, startRelay } from '../../test/harness/relay.js'
import { startSecondProcess } from './second-process.js'

/** Where the writer's name and the reader's name lead for new connections. */
export type Names = { writer: Relay; readers: Relay[] }

const named = ([primary, ...replicas]: { url: string }[]) => ({
  primary: primary.url,
  replicas: replicas.map(({ url }) => url),
})

/** The ways for a client to reach the servers. Each goes through the servers' relays, where the faults are made. */
export const LAYOUTS = {
  /** An address for each server. */
  direct: async (relays: Relay[]) => ({ ...named(relays), parts: [] }),

  /** A writer's name that moves, and one reader's name for all standbys, which the client is not told is shared. */
  async names(_: Relay[], names: Names) {
    let turn = 0
    const parts = await Promise.all([
      startRelay(() => names.writer),
      startRelay(() => names.readers[turn++ % names.readers.length]),
    ])
    return { ...named(parts), parts }
  },

  /** PgBouncer in transaction mode before each server. */
  async pgbouncer(relays: Relay[]) {
    const parts = await Promise.all(relays.map((relay) => startPgBouncer(relay)))
    return { ...named(parts), parts, options: { prepare: false } }
  },

  /** An address for each server, and a second process whose writes this one must learn of through Redis. */
  async write_log(relays: Relay[], _: Names, isPg: boolean) {
    const redis = await startRedis()
    const setting = { ...named(relays), options: { write_log: redis.url } }
    const elsewhere = startSecondProcess({ ...setting, isPg })
    return { ...setting, parts: [{ close: () => elsewhere.close().then(redis.stop) }], elsewhere, redis }
  },
}
