import { isServerError, markConnectionLoss, markLoginRefusal } from '../../../base/driver/faults.js'
import type { ConnectionErrorCode } from '../../../base/driver/port.js'
import type { PgModule } from './internals.js'

/** pg's words for each. It gives these errors no code. */
const MESSAGES: Record<ConnectionErrorCode, string> = {
  CONNECTION_ENDED: 'Cannot use a pool after calling end on the pool',
  CONNECTION_DESTROYED: 'Connection terminated',
  CONNECTION_CLOSED: 'Connection terminated unexpectedly',
  CONNECT_TIMEOUT: 'timeout expired',
}

/** For what ended an open connection. */
export function asLoss<Failure>(error: Failure): Failure {
  markConnectionLoss(error)
  return error
}

export function connectionError(code: ConnectionErrorCode): Error {
  const error = new Error(MESSAGES[code])
  return code === 'CONNECTION_ENDED' ? error : asLoss(error)
}

/** For what kept a connection from opening. A bad certificate or a missing password is no fault of the network. */
export function asConnectFailure(failure: unknown): Error {
  const error = failure as Error
  markLoginRefusal(error)
  const isNetworks = error?.message === MESSAGES.CONNECT_TIMEOUT || error?.message === MESSAGES.CONNECTION_CLOSED
  return isNetworks ? asLoss(error) : error
}

/** For a connection that its user has closed, which says nothing about the server. */
export function terminated(): Error {
  return new Error(MESSAGES.CONNECTION_DESTROYED)
}

export function notQueryable(): Error {
  return new Error('Client has encountered a connection error and is not queryable')
}

export function usedAfterEnd(): Error {
  return new Error('Client was closed and is not queryable')
}

const READ_TIMEOUT = 'Query read timeout'

export function readTimeout(): Error {
  return new Error(READ_TIMEOUT)
}

/** Whether pg's `query_timeout` has run out. The server goes on with the query. */
export function isReadTimeout(error: unknown): boolean {
  return (error as Error | null)?.message === READ_TIMEOUT && !isServerError(error)
}

/** What the server would have answered, for a query that no server has. */
export function cancellation(pg: PgModule): Error {
  const error = new pg.DatabaseError('canceling statement due to user request', 0, 'error')
  return Object.assign(error, { severity: 'ERROR', code: '57014' })
}
