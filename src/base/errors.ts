export type ResolverErrorCode =
  | 'INVALID_OPTIONS'
  | 'NO_PRIMARY'
  | 'NO_REPLICA'
  | 'SPLIT_BRAIN'
  | 'OUTCOME_UNKNOWN'
  | 'INVALID_TOKEN'
  | 'TRANSACTION_ENDED'
  | 'DEADLINE_EXCEEDED'
  | 'OVERLOADED'
  | 'NO_SHARD'
  | 'CROSS_SHARD_TRANSACTION'

/**
 * An error of the resolver's own. Errors from the server and the driver pass through unchanged.
 *
 * @example
 * if (error instanceof ResolverError && error.code === 'NO_PRIMARY') response.sendStatus(503)
 */
export class ResolverError extends Error {
  override readonly name = 'ResolverError'
  readonly code: ResolverErrorCode

  constructor(code: ResolverErrorCode, message: string, cause?: unknown) {
    super(`${code}: ${message}`, cause === undefined ? undefined : { cause: printable(cause) })
    this.code = code
  }
}

const MAX_MESSAGE_LENGTH = 300
const PRINTABLE_FIELDS = new Set(['name', 'code', 'errno', 'syscall', 'address', 'port', 'severity', 'routine'])

export function codeOf(error: unknown): string | undefined {
  const code = typeof error === 'object' && error !== null && 'code' in error ? error.code : undefined
  return typeof code === 'string' ? code : undefined
}

/** Describes an error in one line, without URLs or passwords: the users' own callbacks may quote either. */
export function summarize(error: unknown): string {
  const message = error instanceof Error ? error.message || codeOf(error) || error.name : String(error)
  return message
    .slice(0, MAX_MESSAGE_LENGTH)
    .replace(/\b[a-z]+:\/\/\S+/gi, '<url>')
    .replace(/\b(password|pass)(["']?\s*[=:]\s*)\S+/gi, '$1$2<hidden>')
    .replace(/\s+/g, ' ')
}

/** A copy that keeps the class and the code. The driver hangs the query's parameters on the original. */
export function printable(error: unknown): Error {
  const copy = new Error(summarize(error))
  if (!(error instanceof Error)) return copy
  const fields = Object.entries(error).filter(([key]) => PRINTABLE_FIELDS.has(key))
  // DOMException's getters throw on anything but the real thing.
  if (!(error instanceof DOMException)) Object.setPrototypeOf(copy, Object.getPrototypeOf(error))
  return Object.assign(copy, Object.fromEntries(fields))
}

export function ignore(): void {}
