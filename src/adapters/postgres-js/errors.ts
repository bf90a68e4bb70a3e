import { isConnectionLoss, isServerError, markLoginRefusal } from '../../driver/faults.js'
import type { ConnectionErrorCode } from '../../driver/port.js'
import type { Query, Settings } from './internals.js'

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

export function copyInProgressError(): Error {
  return Object.assign(new Error('COPY_IN_PROGRESS: You cannot execute queries during copy'), {
    code: 'COPY_IN_PROGRESS',
  })
}

/** The server's error for a statement of ours, as the driver would have given it for the user's query. */
export function attributeTo(query: Query, error: unknown): unknown {
  if (!isServerError(error) || isConnectionLoss(error)) return error
  const { built, strings, args, origin = '', handler } = query
  const fields = {
    query: built?.text ?? query.string ?? strings.join('?'),
    parameters: built?.values ?? query.parameters,
    args,
    types: built?.oids ?? query.statement?.types,
  }
  const own = Object.entries(error).filter(([key]) => key !== 'stack' && !(key in fields))
  const copy: Error = Object.setPrototypeOf(new Error(error.message), Object.getPrototypeOf(error))
  Object.assign(copy, Object.fromEntries(own), { stack: error.stack + origin.replace(/.*\n/, '\n') })
  for (const [key, value] of Object.entries(fields))
    Object.defineProperty(copy, key, { value, enumerable: Boolean(handler.debug), writable: true, configurable: true })
  return copy
}

/** For the error of a request for a connection. The drivers name the query in an error only once they have built one. */
export function markIfUnsent(error: unknown): void {
  if (isServerError(error) && Reflect.get(error, 'query') === undefined) markLoginRefusal(error)
}
