import type pg from 'pg'
import { clearTimeout, later, now, setTimeout } from '../../base/time.js'
import { longestIdleIn, removeIdle } from './adapter/internals.js'
import { type ClientSession, sessions } from './session.js'

/**
 * A pool's `idleTimeoutMillis`, with one timer. pg sets and clears one for each checkout, which is a large part of a
 * short query's cost. Like those, it keeps the process alive unless `allowExitOnIdle` is set.
 */
export class IdleTimeout {
  private timer: NodeJS.Timeout | null = null

  constructor(private readonly pool: pg.Pool) {}

  onRelease(): void {
    if (this.timer === null) this.schedule()
  }

  /** A timer for a client that has gone would keep the process from exiting. */
  onRemove(): void {
    clearTimeout(this.timer ?? undefined)
    this.timer = null
    this.schedule()
  }

  private schedule(): void {
    const next = this.nextToExpire()
    if (next === null) return
    const sweep = (): void => this.sweep()
    this.timer = this.pool.options.allowExitOnIdle ? later(next.timeLeft, sweep) : setTimeout(sweep, next.timeLeft)
  }

  private sweep(): void {
    const next = this.nextToExpire()
    this.timer = null
    if (next?.timeLeft === 0) removeIdle(this.pool, next.client)
    else this.schedule()
  }

  private nextToExpire(): { client: pg.Client; timeLeft: number } | null {
    const { options, totalCount } = this.pool
    const client = longestIdleIn(this.pool)
    if (!client || !options.idleTimeoutMillis || totalCount <= (options.min ?? 0)) return null
    const { idleSince } = sessions.get(client) as ClientSession
    return { client, timeLeft: Math.max(0, idleSince + asDelay(options.idleTimeoutMillis) - now()) }
  }
}

/** pg gives the option to `setTimeout`, which takes anything out of its range for 1. */
function asDelay(option: unknown): number {
  const delay = Number(option)
  return delay >= 1 && delay < 2 ** 31 ? delay : 1
}
