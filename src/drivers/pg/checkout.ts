import type pg from 'pg'
import { clearTimeout, setTimeout } from '../../base/time.js'
import type { Resolver } from '../../client/resolver.js'
import { queueFull } from '../../execution/dispatch/refusals.js'
import { MAX_WAITING } from '../../execution/dispatch/wait-queue.js'
import { isSpent, spentError, watchBudget } from '../../execution/scope/budget.js'
import type { Scope } from '../../execution/scope/scope.js'
import { admits, LOW_PRIORITY_PATIENCE } from '../../execution/selection/admission.js'

export type OnClient = (error: unknown, client?: pg.PoolClient, release?: (error?: unknown) => void) => void

export type Connect = (callback: OnClient) => void

const NO_LIMIT = Number.POSITIVE_INFINITY

/** The wait for a client comes before any node is chosen, so a scope's guards have to hold there too. */
export class CheckoutGuard {
  private readonly lowClients = new WeakSet<object>()
  private lowCheckouts = 0
  private readonly lowWaiting = new Set<() => void>()

  constructor(private readonly pool: pg.Pool) {}

  checkOut({ policy, cluster }: Resolver, scope: Scope, connect: Connect, callback: OnClient): void {
    const { pool } = this
    const hasLimit = policy.max_in_flight !== NO_LIMIT
    const load = pool.totalCount - pool.idleCount + pool.waitingCount
    const isRefused = hasLimit && load >= policy.max_in_flight * Math.max(1, cluster.nodes.length)
    if (isRefused) process.nextTick(callback, queueFull())
    else if (scope.budget === null && !scope.isLowPriority) connect(callback)
    else this.checkOutWithin(scope, hasLimit ? 0 : LOW_PRIORITY_PATIENCE, connect, callback)
  }

  onRelease(client: object): void {
    if (this.lowCheckouts > 0 && this.lowClients.delete(client)) this.passShareOn()
  }

  private checkOutWithin(
    { budget, isLowPriority }: Scope,
    patience: number,
    connect: Connect,
    callback: OnClient,
  ): void {
    let timer: NodeJS.Timeout | undefined
    let isAnswered = false
    const answer: OnClient = (error, client, release) => {
      if (isAnswered) return release?.()
      isAnswered = true
      stopWatching?.()
      clearTimeout(timer)
      this.lowWaiting.delete(connectLow)
      callback(error, client, release)
    }
    const connectLow = (): void => {
      clearTimeout(timer)
      this.lowCheckouts++
      connect((error, client, release) => {
        if (client) this.lowClients.add(client)
        else this.passShareOn()
        answer(error, client, release)
      })
    }
    const expire = (): void => answer(budget && spentError(budget, 'before a client was free'))
    const stopWatching = budget && watchBudget(budget, expire)
    const share = { inFlight: 0, lowInFlight: this.lowCheckouts, connections: this.pool.options.max }

    if (budget && isSpent(budget)) process.nextTick(expire)
    else if (!isLowPriority) connect(answer)
    else if (admits(share, 'low', NO_LIMIT)) connectLow()
    else {
      const isQueued = this.lowWaiting.size < MAX_WAITING && this.lowWaiting.add(connectLow)
      timer = setTimeout(() => answer(queueFull()), isQueued ? patience : 0)
    }
  }

  private passShareOn(): void {
    const [next] = this.lowWaiting
    this.lowCheckouts--
    if (next && this.lowWaiting.delete(next)) next()
  }
}
