import type { PgQuery } from './adapter/query.js'

/**
 * `client.processID` is for cancelling, from another connection, which leads to the primary. A query that runs anywhere
 * but on the client's own connection there gets a negative number: no backend has one, so no server cancels the wrong
 * query, and a `pg_cancel_backend` that passes through this module cancels the right one.
 */

const CANCEL =
  /^\s*select\s+(?:pg_catalog\.)?pg_cancel_backend\s*\(\s*(?:\$1|'?(-\d+)'?)(?:::\w+)?\s*\)(?:\s+as\s+"?\w+"?)?\s*;?\s*$/i
const LOWEST = -(2 ** 31 - 1)

/** One entry for each open client whose number has been read. */
const cancellers = new Map<number, () => void>()
let latest = 0

export function registerCanceller(cancel: () => void): number {
  do latest = latest === LOWEST ? -1 : latest - 1
  while (cancellers.has(latest))
  cancellers.set(latest, cancel)
  return latest
}

export function forgetCanceller(processId: number): void {
  cancellers.delete(processId)
}

/** The statement still goes to the server, which answers that it has no such backend. */
export function carryOutCancel(query: PgQuery): void {
  const match = cancellers.size > 0 ? CANCEL.exec(query.text()) : null
  if (match) cancellers.get(Number(match[1] ?? query.parameters.given(1)))?.()
}
