import { ignore } from '../../../base/errors.js'
import type { PoolAdapter } from '../adapter.js'
import { ConnectionIdentifier } from './identification.js'
import { PlainLease } from './lease.js'
import { shareTypes } from './types.js'

export const pools: PoolAdapter = {
  survivesBrokenConnection: true,
  guardsLeases: true,

  openWatched(settings, watcher, createClient) {
    // The driver keeps retrying a full server for `connect_timeout`, and this call is the only sign of it.
    const backoff = (attempts: number): number => {
      if (client.stats.connections === 0) void Promise.resolve().then(() => watcher?.onUnreachable())
      return (settings.backoff as (attempts: number) => number)(attempts)
    }
    const client = createClient({ backoff })
    return {
      client,
      intercept: watcher ? new ConnectionIdentifier(client, watcher).intercept : undefined,
      destroy: ignore,
    }
  },

  // The driver retries a full server until its time is up, and keeps the error to itself. Here the time is always up.
  controlSettings: ({ timers }) => ({ connect_timeout: -1, timers: { ...(timers as object), setTimeout: () => null } }),

  shareTypes,
  cutTransactionCode: () => 'CONNECTION_CLOSED',
  createLease: (pool) => new PlainLease(pool),
}
