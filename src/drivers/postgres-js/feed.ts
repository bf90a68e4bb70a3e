import type { Endpoint } from '../../base/driver/port.js'
import type { PostgresJsEndpoint } from './endpoint.js'
import { adapterOf } from './installation.js'
import { type Client, handleOf, settingsOf } from './internals.js'
import { PostgresJsPool } from './pool.js'
import type { TemplateClient } from './template-client.js'

export type FeedKind = 'listen' | 'subscribe'

/** What `listen` or `subscribe` resolves to. */
export interface Feed {
  state: object
  unlisten?: () => Promise<unknown>
  unsubscribe?: () => void
  sql?: unknown
}

/** Starts `listen` or `subscribe` on a client. `onBroken` is for a subscription that the driver cannot renew. */
export function openFeed(client: Client, kind: FeedKind, args: unknown[], onBroken: () => void): Promise<Feed> {
  const open = handleOf(client)[kind] as (...args: unknown[]) => Promise<Feed>
  if (kind === 'subscribe') adapterOf(settingsOf(client)).onSubscriptionBroken(open, onBroken)
  return open(...args)
}

/** A driver client of its own for listeners or subscriptions. */
export function openFeedPool(endpoint: Endpoint, isWatched: boolean, template: TemplateClient): PostgresJsPool {
  const { settings } = endpoint as PostgresJsEndpoint
  const pool = isWatched ? PostgresJsPool.watched(settings, null) : PostgresJsPool.plain(settings)
  template.adopt(pool.settings)
  return pool
}
