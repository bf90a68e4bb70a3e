import type { PoolAdapter } from '../adapter.js'
import { Sockets } from '../sockets.js'
import { WatchedLease } from './lease.js'
import { surviveLostTypeQueries } from './type-query.js'

export const pools: PoolAdapter = {
  survivesBrokenConnection: false,
  guardsLeases: false,

  openWatched(settings, _watcher, createClient) {
    surviveLostTypeQueries()
    const sockets = new Sockets(settings, 'pool')
    return { client: createClient({ socket: sockets.create }), destroy: () => sockets.destroy() }
  },

  controlSettings: () => ({}),
  createLease: (pool, onLost) => new WatchedLease(pool, onLost),
}
