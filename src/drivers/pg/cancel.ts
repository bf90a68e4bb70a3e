/**
 * Libraries stop a query with `pg_cancel_backend(client.processID)` on another connection. That reaches the client's own
 * backend on the primary, which is idle while a replica has its read, so such a statement also stops the read here.
 */

const CANCEL =
  /^\s*select\s+(?:pg_catalog\.)?pg_cancel_backend\s*\(\s*(?:\$1|'?(\d+)'?)(?:::\w+)?\s*\)(?:\s+as\s+"?\w+"?)?\s*;?\s*$/i

/** Where a client's own connection leads, and as whom. */
interface Origin {
  readonly host: string
  readonly port: number
  readonly user?: string | undefined
}

export interface Cancellable {
  readonly client: Origin
  readonly processId: number | null
  cancelElsewhere(): void
}

/** The open clients that may have a read on a replica. */
export const cancellables = new Set<Cancellable>()

/** Takes the arguments of a `query` call. The statement still goes to the server. */
export function forwardCancel(from: Origin, config: unknown, values: unknown): void {
  if (cancellables.size === 0) return
  const query = (typeof config === 'string' ? null : config) as { text?: unknown; values?: unknown } | null
  const text = query ? query.text : config
  const match = typeof text === 'string' ? CANCEL.exec(text) : null
  if (match === null) return
  const processId = Number(match[1] ?? Object(Array.isArray(values) ? values : query?.values)[0])
  for (const target of cancellables) {
    const { host, port, user } = target.client
    const isSameLogin = host === from.host && port === from.port && user === from.user
    if (isSameLogin && target.processId === processId) target.cancelElsewhere()
  }
}
