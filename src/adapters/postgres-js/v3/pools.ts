import type { PoolAdapter } from '../adapter.js'
import { Sockets } from '../sockets.js'
import { identifyConnections } from './identification.js'
import { WatchedLease } from './lease.js'
import { guardPassword } from './password.js'
import { interceptTypeQueries } from './type-query.js'
import { shareTypes } from './types.js'

export const pools: PoolAdapter = {
  survivesBrokenConnection: false,
  guardsLeases: false,

  openWatched(settings, watcher, createClient) {
    interceptTypeQueries()
    const sockets = new Sockets(settings, 'pool')
    const client = createClient({
      pass: guardPassword(settings, sockets),
      ...(sockets.canCreate && { socket: sockets.create }),
    })
    return {
      client,
      intercept: watcher ? identifyConnections(client, watcher) : undefined,
      destroy: () => sockets.destroy(),
    }
  },

  controlSettings: (settings, sockets) => ({ pass: guardPassword(settings, sockets) }),
  shareTypes,
  createLease: (pool, onLost) => new WatchedLease(pool, onLost),
}
