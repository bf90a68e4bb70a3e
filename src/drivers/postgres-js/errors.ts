import { isConnectionLoss, isServerError, markLoginRefusal } from '../../base/driver/faults.js'
import type { ConnectionErrorCode } from '../../base/driver/port.js'
import type { Query, Settings } from './internals.js'

/** An error like the driver's own, for work that ends before the driver has seen it. */
export function connectionError(code: ConnectionErrorCode, settings: Settings): Error {
  const address = settings.path || settings.host[0]
  const port = settings.path ? {} : { port: settings.port[0] }
  const message = `write ${code} ${settings.path || `${address}:${settings.port[0]}`}`
  return Object.assign(new Error(message), { code, errno: code, address }, port)
}

export function genericError(code: string, message: string): Error {
  return Object.assign(new Error(`${code}: ${message}`), { code })
}

export const cancellationError = (): Error => genericError('57014', 'canceling statement due to user request')

export const copyInProgressError = (): Error =>
  genericError('COPY_IN_PROGRESS', 'You cannot execute queries during copy')

const QUERY_FIELDS = ['query', 'parameters', 'args', 'types']

/** Adds what the drivers add to the error of a query. */
export function withQuery(error: Error, query: Query): Error {
  const { built, strings, args, handler } = query
  const values = [
    built?.text ?? query.string ?? strings[0],
    built?.values ?? query.parameters,
    args,
    built?.oids ?? query.statement?.types,
  ]
  for (const [index, key] of QUERY_FIELDS.entries())
    Object.defineProperty(error, key, { value: values[index], enumerable: Boolean(handler.debug), writable: true })
  return error
}

/** The server's error for a statement of ours, as the driver would have given it for the user's query. */
export function attributeTo(query: Query, error: unknown): unknown {
  if (!isServerError(error) || isConnectionLoss(error)) return error
  const fields = Object.entries(error).filter(([key]) => !QUERY_FIELDS.includes(key))
  const copy: Error = Object.setPrototypeOf(new Error(error.message), Object.getPrototypeOf(error))
  const stack = error.stack + (query.origin ?? '').replace(/.*\n/, '\n')
  return withQuery(Object.assign(copy, Object.fromEntries(fields), { stack }), query)
}

/** Marks a failed `begin` or `reserve` as a refused login. The driver puts `query` on an error only once it has sent one. */
export function markIfUnsent(error: unknown): void {
  if (isServerError(error) && Reflect.get(error, 'query') === undefined) markLoginRefusal(error)
}
