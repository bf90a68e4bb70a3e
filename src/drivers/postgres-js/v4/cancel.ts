import type { Socket } from 'node:net'
import { ignore } from '../../../base/errors.js'
import type { Query, Settings } from '../internals.js'
import { dial } from '../sockets.js'
import type { DriverTarget } from '../target.js'

export function interrupt(query: Query, target: DriverTarget): Promise<void> {
  return withoutHangingUp(target.settings, () => target.cancel(query)).catch(ignore)
}

/**
 * The driver closes its side of the socket along with a cancel request. PgBouncer 1.18 then drops the request, or
 * crashes. Under TLS that close is out of reach.
 */
function withoutHangingUp<T>(settings: Settings, cancel: () => T): T {
  const { socket } = settings
  if (socket || settings.ssl) return cancel()
  settings.socket = async (_: Settings, host: string, port: number): Promise<Socket> => {
    await null
    const opened = dial({ ...settings, host: [host], port: [port] }).setNoDelay(true)
    const end = opened.end.bind(opened)
    return Object.assign(opened, { end: (request?: Uint8Array) => (request ? opened.write(request) : end()) })
  }
  try {
    return cancel()
  } finally {
    settings.socket = socket
  }
}
