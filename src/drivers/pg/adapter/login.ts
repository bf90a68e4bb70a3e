import pg from 'pg'
import { ignore } from '../../../base/errors.js'
import { clearTimeout, setTimeout } from '../../../base/time.js'
import { internalsOf } from './internals.js'

/** One node's options, as pg takes them. */
export type Settings = pg.PoolConfig

/** How long a cancel request may take to land. */
const CANCEL_TIMEOUT = 2000

/** A real client that leaves result formats, time-outs and the order of queries to us. */
export function createClient(settings: Settings, overrides?: Settings): pg.Client {
  const Client = (settings.Client ?? pg.Client) as typeof pg.Client
  const client = new Client({ ...settings, pipeline: false, ...overrides })
  const internals = internalsOf(client)
  internals.binary = false
  internals.connectionParameters.query_timeout = false
  return client.on('error', ignore)
}

/** Resolves to whether the server has taken the request, after which it cannot hit a later query. */
export function requestCancel(settings: Settings, running: pg.Client): Promise<boolean> {
  const { processID, secretKey } = internalsOf(running)
  const client = createClient(settings, { connectionTimeoutMillis: 0 })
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
    client.connect(() => finish(isSent))
  })
}
