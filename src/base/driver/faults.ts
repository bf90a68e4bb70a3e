import { codeOf } from '../errors.js'

const NETWORK_CODES = new Set([
  'CONNECTION_CLOSED',
  'CONNECTION_DESTROYED',
  'CONNECT_TIMEOUT',
  'EADDRNOTAVAIL',
  'EAI_AGAIN',
  'ECONNABORTED',
  'ECONNREFUSED',
  'ECONNRESET',
  'EHOSTDOWN',
  'EHOSTUNREACH',
  'ENETDOWN',
  'ENETUNREACH',
  'ENOENT',
  'ENOTFOUND',
  'EPIPE',
  'ETIMEDOUT',
])

/** Damaged or exhausted storage, memory or connection slots: another node may well answer. */
const RESOURCE_FAILURES = /^(53[123]00|58...|XX00[12])$/

/** Where a standby raises the refusals whose codes have other meanings too. Routines, unlike messages, are not translated. */
const REFUSING_ROUTINES = /^(get_relation_info|check_|GetSerializable|GetNew|currval_oid|lastval$)/

/** PgBouncer's words, and Supavisor's. Neither has a code for it. */
const FULL_POOLER = /^no more connections allowed|\(EMAXCONN(SESSION)?\)/

interface ServerError extends Error {
  code: string
  severity?: string
  severity_local?: string
  routine?: string
  file?: string
}

/** Kept beside the errors, which reach the user as the driver made them. */
const losses = new WeakSet<object>()

/** For an adapter that knows that an error ended its connection, or kept it from opening, whatever it says. */
export function markConnectionLoss(error: unknown): void {
  if (typeof error === 'object' && error !== null) losses.add(error)
}

/** For an error that came before its connection was ready. Proxies refuse a login with any severity and any code. */
export function markLoginRefusal(error: unknown): void {
  if (isServerError(error)) losses.add(error)
}

export function isServerError(error: unknown): error is ServerError {
  return error instanceof Error && ('severity_local' in error || ('severity' in error && codeOf(error)?.length === 5))
}

/** Whether the error ended its connection, or kept it from opening. */
export function isConnectionLoss(error: unknown): boolean {
  if (losses.has(error as object)) return true
  if (!isServerError(error)) return NETWORK_CODES.has(codeOf(error) ?? '')
  // A pooler names no routine. A class 08 error that does, at ERROR level, is about a foreign server.
  return isFatal(error) || (error.code?.startsWith('08') && error.routine === undefined)
}

/** Whether the error says that the node is gone, starting or stopping, rather than that it dislikes this caller. */
export function isOutage(error: unknown): boolean {
  if (!isConnectionLoss(error)) return false
  if (!isServerError(error)) return true
  return (
    !isFull(error) && /^(57P0[1-3]|08...)$/.test(error.code) && !/authentication|password|no such/i.test(error.message)
  )
}

/** Whether the server, or a pooler before it, has no connection to spare. */
export function isFull(error: unknown): boolean {
  return isServerError(error) && (error.code === '53300' || FULL_POOLER.test(error.message))
}

/** Whether a read that failed this way on a replica is worth trying on another node. */
export function isReplicaFault(error: unknown): boolean {
  if (isConnectionLoss(error)) return true
  if (!isServerError(error)) return false
  const isRecoveryConflict = (error.code === '40001' || error.code === '40P01') && error.routine !== 'exec_stmt_raise'
  return isRecoveryConflict || RESOURCE_FAILURES.test(error.code)
}

/** Whether a standby refused the statement because it is a standby. */
export function isStandbyRefusal(error: unknown): boolean {
  if (!isServerError(error)) return false
  if (error.code === '25006') return true
  if (error.code !== '0A000' && error.code !== '55000' && error.code !== 'XX000') return false
  return (
    /recovery|standby/i.test(error.message) ||
    REFUSING_ROUTINES.test(error.routine ?? '') ||
    error.file === 'xlogfuncs.c'
  )
}

export function isMissingTable(error: unknown): boolean {
  return isServerError(error) && error.code === '42P01' && error.routine === 'parserOpenTable'
}

function isFatal(error: ServerError): boolean {
  const severity = error.severity ?? error.severity_local
  return severity === 'FATAL' || severity === 'PANIC'
}
