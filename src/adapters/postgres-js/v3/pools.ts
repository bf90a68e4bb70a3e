import type { PoolAdapter } from '../adapter.js'
import { Sockets } from '../sockets.js'
import { identifyConnections } from './identification.js'
import { WatchedLease } from './lease.js'
import { interceptTypeQueries } from './type-query.js'

export const pools: PoolAdapter = {
  survivesBrokenConnection: false,
  guardsLeases: false,

  openWatched(settings, watcher, createClient) {
    interceptTypeQueries()
    const sockets = new Sockets(settings, 'pool')
    const client = createClient({ socket: sockets.create })
    return {
      client,
      intercept: watcher ? identifyConnections(client, watcher) : undefined,
      destroy: () => sockets.destroy(),
    }
  },

  controlSettings: () => ({}),
  createLease: (pool, onLost) => new WatchedLease(pool, onLost),
}
