import type { PoolAdapter } from '../adapter.js'
import { installationOf } from '../installation.js'
import { handleOf, settingsOf } from '../internals.js'
import { Sockets } from '../sockets.js'
import { type Interceptor, targetOf } from '../target.js'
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
    interceptTypeQueries(installationOf(settings))
    const sockets = new Sockets(settings, 'pool')
    const mayPipeline = Number(settings.max_pipeline) > 0
    const client = createClient({
      pass: guardPassword(settings, sockets),
      max_pipeline: mayPipeline ? settings.max_pipeline : 1,
      ...(sockets.canCreate && { socket: sockets.create }),
    })
    const identified = watcher ? identifyConnections(client, watcher) : undefined
    const intercept = mayPipeline ? identified : withoutPipelining(identified)
    if (sockets.canCreate)
      reserveSafely(client, sockets, targetOf(handleOf(client), settingsOf(client), false, intercept))
    return { client, intercept, destroy: () => sockets.destroy() }
  },

  controlSettings: (settings, sockets) => ({ pass: guardPassword(settings, sockets) }),
  shareTypes,
  cutTransactionCode: (hasQueries) => (hasQueries ? 'CONNECTION_DESTROYED' : 'CONNECTION_CLOSED'),
  createLease: (pool, onLost) => new WatchedLease(pool, onLost),
}

/** With `max_pipeline: 0` the driver shows its connections to no query. This keeps each to one query all the same. */
function withoutPipelining(next: Interceptor = (query, handler) => handler(query)): Interceptor {
  return (query, handler) => {
    query.options.onexecute ??= () => false
    next(query, handler)
  }
}
