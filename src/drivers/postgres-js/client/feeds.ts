import { isConnectionLoss, isOutage } from '../../../base/driver/faults.js'
import { ignore } from '../../../base/errors.js'
import {
  clearInterval,
  clearTimeout,
  jitteredBackoff,
  later,
  queueMicrotask,
  runningTime,
  setInterval,
} from '../../../base/time.js'
import type { Resolver } from '../../../client/resolver.js'
import type { Node } from '../../../cluster/node.js'
import { coordination } from '../../../consistency/footprint/footprint.js'
import { noPrimary, splitBrain } from '../../../execution/dispatch/refusals.js'
import { currentFrame, runInFrame, scopeIn } from '../../../execution/scope/scope.js'
import { type Feed, type FeedKind, openFeed, openFeedPool } from '../feed.js'
import type { PostgresJsPool as Pool } from '../pool.js'
import { driverOf } from './driver-of.js'

const FIRST_RETRY = 50
const LONGEST_RETRY = 2000

interface Entry {
  readonly args: unknown[]
  /** The `state` object of the first feed that was opened, which the driver keeps up to date. */
  state: object | null
  feed: Feed | null
}

const opened = { listen: new WeakMap<Resolver, Feeds>(), subscribe: new WeakMap<Resolver, Feeds>() }

export function feedsOf(resolver: Resolver, kind: FeedKind): Feeds {
  const feeds = opened[kind].get(resolver) ?? new Feeds(resolver, kind)
  opened[kind].set(resolver, feeds)
  return feeds
}

/** A client's listeners, or its subscriptions, on a driver client of their own that is replaced whenever the primary is. */
class Feeds {
  private readonly entries = new Set<Entry>()
  private host: { node: Node; breaks: number; pool: Pool } | null = null
  private retryTimer: NodeJS.Timeout | undefined
  /** A listener keeps a plain client's process alive, so it must not let go between two primaries. */
  private keepAlive: NodeJS.Timeout | undefined
  private failures = 0

  constructor(
    private readonly resolver: Resolver,
    private readonly kind: FeedKind,
  ) {
    resolver.cluster.onChange(() => this.onClusterChange())
    resolver.onDestroy.push(() => this.end())
  }

  async add([topic, callback, onReady, ...hooks]: unknown[]): Promise<Feed> {
    const { resolver } = this
    const { session } = scopeIn(currentFrame(), resolver)
    // Whatever was committed before the feed opened will not be delivered, so a read that catches up must see it.
    const args = [topic, this.afterCause(callback), this.afterCause(onReady ?? ignore), ...hooks]
    const entry: Entry = { args, state: null, feed: null }
    const feed = await this.openWhenPossible(entry)
    if (session) resolver.writeLog.noteWrite(null, session, coordination('a notification'))
    const state = entry.state ?? feed.state
    this.entries.add(entry)
    this.hold()
    const remove = (): Feed | null => {
      this.entries.delete(entry)
      this.hold()
      return entry.feed
    }
    if (this.kind === 'subscribe') return { ...feed, state, unsubscribe: () => remove()?.unsubscribe?.() }
    return { state, unlisten: async () => remove()?.unlisten?.() }
  }

  private onClusterChange(): void {
    const { host } = this
    const isLost = host !== null && (host.node.pools.breaks !== host.breaks || host.node.serverType !== 'primary')
    if (isLost && this.resolver.cluster.isMonitored) this.drop()
    if (
      this.host === null &&
      this.entries.size > 0 &&
      this.retryTimer === undefined &&
      this.resolver.cluster.writers.length > 0
    )
      this.connect()
  }

  private async end(): Promise<void> {
    const { host } = this
    this.host = null
    this.entries.clear()
    this.hold()
    clearTimeout(this.retryTimer)
    await host?.pool.end(true)
  }

  private afterCause(callback: unknown): (...payload: unknown[]) => unknown {
    return (...payload) => {
      this.resolver.writeLog.noteNotification()
      return (callback as (...payload: unknown[]) => unknown)(...payload)
    }
  }

  private async openWhenPossible(entry: Entry): Promise<Feed> {
    const { resolver } = this
    const { cluster, policy } = resolver
    const since = runningTime()
    await resolver.waiter.whenSettled()
    for (let tries = 0; ; tries++) {
      await resolver.waiter.whenPrimary(since)
      if (resolver.lifecycle.isEnding) throw resolver.driver.connectionError('CONNECTION_ENDED')
      if (cluster.topology.splitBrain.length > 0) throw splitBrain(cluster)
      if (cluster.writers.length === 0) throw noPrimary(cluster, `no primary to ${this.kind} on`, undefined)
      const { node, pool } = this.host ?? this.connect()
      try {
        const feed = await resolver.monitor.whileConnecting(node, this.open(entry, pool))
        if (this.host?.pool === pool) return feed
      } catch (error) {
        if (isConnectionLoss(error) && this.entries.size === 0 && this.host?.pool === pool) this.drop()
        const room = resolver.monitor.whenRoomIsMade(node, error, tries)
        if (room) {
          await room
          continue
        }
        const isOutOfTime = runningTime() >= since + policy.failover_timeout * 1000
        if (!cluster.isMonitored || !isOutage(error) || isOutOfTime) throw error
        resolver.monitor.suspect(node, error)
      }
    }
  }

  private connect(): { node: Node; pool: Pool } {
    const { cluster } = this.resolver
    const node = cluster.writers[0] as Node
    const pool = openFeedPool(node.spec.endpoint, cluster.isMonitored, driverOf(this.resolver).template)
    this.host = { node, breaks: node.pools.breaks, pool }
    for (const entry of this.entries) {
      this.open(entry, pool).then(
        (feed) => this.entries.has(entry) || (feed.unlisten?.().catch(ignore) ?? feed.unsubscribe?.()),
        () => this.onBroken(pool),
      )
    }
    return this.host
  }

  private async open(entry: Entry, pool: Pool): Promise<Feed> {
    // Callbacks run in the async context that opened the connection, which must not be a caller's scope.
    const feed = await runInFrame(undefined, () =>
      openFeed(pool.client, this.kind, entry.args, () => this.onBroken(pool)),
    )
    this.failures = 0
    entry.feed = feed
    entry.state = Object.assign(entry.state ?? feed.state ?? {}, feed.state)
    return feed
  }

  private onBroken(pool: Pool): void {
    if (this.host?.pool !== pool) return
    this.drop()
    clearTimeout(this.retryTimer)
    this.retryTimer = later(jitteredBackoff(this.failures++, FIRST_RETRY, LONGEST_RETRY), () => {
      this.retryTimer = undefined
      this.onClusterChange()
    })
  }

  private drop(): void {
    const { host } = this
    this.host = null
    for (const entry of this.entries) entry.feed = null
    queueMicrotask(() => void host?.pool.end(false))
  }

  private hold(): void {
    const isListening = this.entries.size > 0
    this.resolver.monitor.holders[isListening ? 'add' : 'delete'](this)
    clearInterval(this.keepAlive)
    if (isListening) this.keepAlive = setInterval(ignore, 60_000)
  }
}
