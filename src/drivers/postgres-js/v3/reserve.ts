import { type Client, type Connection, handleOf, settingsOf } from '../internals.js'
import type { Sockets } from '../sockets.js'
import type { DriverTarget } from '../target.js'
import { createEmptyQuery } from './empty-query.js'
import { isDirect } from './pooler.js'

/**
 * The driver's `reserve` is sound while it needs no new connection. If one cannot be opened for it, early releases end
 * the process, and later ones keep the failed request and give it a connection for good. So an empty query opens it.
 */
export function reserveSafely(client: Client, sockets: Sockets, target: DriverTarget): void {
  const handle = handleOf(client)
  const settings = settingsOf(client)
  const reserve = handle.reserve as () => Promise<unknown>
  let idle: Connection['queue'] | undefined

  // A connection's timer is started as it joins the driver's list of idle ones.
  const findIdleList = (connection: Connection): boolean => {
    const { idleTimer } = connection
    const { start } = idleTimer
    if (idle) return isDirect(settings)
    idleTimer.start = () => {
      idle = connection.queue
      idleTimer.start = start
      start()
    }
    return isDirect(settings)
  }
  const openConnection = (): Promise<unknown> =>
    new Promise((resolve, reject) =>
      target.direct(Object.assign(createEmptyQuery(settings, findIdleList), { resolve, reject })),
    )

  handle.reserve = async (): Promise<unknown> => {
    const max = Number(settings.max)
    // Other work may take each new connection, until the pool has them all.
    for (let tries = 0; tries < max && !idle?.length && sockets.count < max; tries++) await openConnection()
    return reserve()
  }
}
