import { dialect } from './dialect.js'
import { type Client, handleOf, settingsOf } from './internals.js'

export type FeedKind = 'listen' | 'subscribe'

/** What `listen` or `subscribe` resolves to. */
export interface Feed {
  state: object
  unlisten?: () => Promise<unknown>
  unsubscribe?: () => void
  sql?: unknown
}

/**
 * Starts `listen` or `subscribe` on a client. A version 3 subscription that loses its connection
 * calls `onBroken`: its own attempt to reconnect ends the process when the server is down.
 */
export function openFeed(client: Client, kind: FeedKind, args: unknown[], onBroken: () => void): Promise<Feed> {
  const open = handleOf(client)[kind] as ((...args: unknown[]) => Promise<Feed>) & { sql?: Client }
  if (kind === 'subscribe' && dialect().major === 3 && open.sql) settingsOf(open.sql).onclose = onBroken
  return open(...args)
}
