import type pg from 'pg'
import { ignore } from '../../../base/errors.js'
import { clearTimeout, setTimeout } from '../../../base/time.js'
import { connectUntraced, internalsOf, type PgModule } from './internals.js'

/** One node's options, as pg takes them. */
export type Settings = pg.PoolConfig

/** How long a cancel request may take to land, in milliseconds. */
const CANCEL_TIMEOUT = 2000

/** Resolves to whether the server has taken the request, after which it cannot hit a later query. */
export function requestCancel(driver: PgModule, settings: Settings, running: pg.Client): Promise<boolean> {
  const { processID, secretKey } = internalsOf(running)
  const client = new driver.Client({ ...settings, connectionTimeoutMillis: 0 }).on('error', ignore)
  const wire = internalsOf(client).connection
  let isSent = false
  // The request takes the place of the login, so that it goes by the same transport and TLS.
  wire.startup = () => {
    isSent = true
    wire.cancel(processID, secretKey)
  }
  return new Promise((resolve) => {
    const finish = (hasLanded: boolean): void => {
      clearTimeout(timer)
      wire.stream.destroy()
      resolve(hasLanded)
    }
    const timer = setTimeout(finish, CANCEL_TIMEOUT, false)
    connectUntraced(client, () => finish(isSent))
  })
}
