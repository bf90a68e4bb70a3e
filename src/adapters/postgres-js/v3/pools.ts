import type { PoolAdapter } from '../adapter.js'
import { handleOf, settingsOf } from '../internals.js'
import { Sockets } from '../sockets.js'
import { targetOf } from '../target.js'
import { identifyConnections } from './identification.js'
import { WatchedLease } from './lease.js'
import { guardPassword } from './password.js'
import { reserveSafely } from './reserve.js'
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
    const intercept = watcher ? identifyConnections(client, watcher) : undefined
    if (sockets.canCreate)
      reserveSafely(client, sockets, targetOf(handleOf(client), settingsOf(client), false, intercept))
    return { client, intercept, destroy: () => sockets.destroy() }
  },

  controlSettings: (settings, sockets) => ({ pass: guardPassword(settings, sockets) }),
  shareTypes,
  cutTransactionCode: (hasQueries) => (hasQueries ? 'CONNECTION_DESTROYED' : 'CONNECTION_CLOSED'),
  createLease: (pool, onLost) => new WatchedLease(pool, onLost),
}
