import type { ConnectionErrorCode } from '../../driver/port.js'
import type { Settings } from './internals.js'

/** An error like the driver's own, for work that ends before the driver has seen it. */
export function connectionError(code: ConnectionErrorCode, settings: Settings): Error {
  const address = settings.path || settings.host[0]
  const port = settings.path ? {} : { port: settings.port[0] }
  const message = `write ${code} ${settings.path || `${address}:${settings.port[0]}`}`
  return Object.assign(new Error(message), { code, errno: code, address }, port)
}

export function cancellationError(): Error {
  return Object.assign(new Error('57014: canceling statement due to user request'), { code: '57014' })
}
