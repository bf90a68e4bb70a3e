import { ignore } from '../../../base/errors.js'
import { invalidOption } from '../../../base/options/schema.js'
import type { ConnectionRequest, ExclusiveConnection } from '../adapter.js'
import type { Connection, Query, Settings } from '../internals.js'
import type { DriverTarget } from '../target.js'
import { createEmptyQuery } from './empty-query.js'

/** Early releases queue a query before they build it, and lose their place in the pipeline if that fails. */
const queuesUnbuilt = new WeakMap<Settings, boolean>()

/** Takes a connection as the driver's own `begin` does, which needs no round trip. */
export function acquire(target: DriverTarget, request: ConnectionRequest): () => void {
  const { settings } = target
  let isAcquired = false
  const empty = createEmptyQuery(settings, (connection) => {
    isAcquired = true
    const reserved = new ReservedConnection(connection, target)
    // A stale statement that is ahead in the pipeline would be run again behind whatever we had sent.
    if (empty.active && Number(settings.max_pipeline) > 1) request.onAcquired(reserved)
    else reserved.whenIdle(() => request.onAcquired(reserved))
    return false
  })
  const unless = (step: (error: unknown) => void) => (error: unknown) => {
    if (isAcquired) return
    isAcquired = true
    step(error)
  }
  empty.reject = unless((error) => request.onRefused(error))
  // A connection whose pipeline or socket is full takes the empty query without calling back.
  empty.resolve = unless(() => {
    if (Number(settings.max_pipeline) > 0) acquire(target, request)
    else request.onRefused(invalidOption('postgres.js 3 cannot open a transaction unless max_pipeline is 1 or more.'))
  })
  if (!queuesUnbuilt.has(settings)) {
    // Only the building of a query reads this field.
    const get = (): boolean => {
      if (!queuesUnbuilt.has(settings)) queuesUnbuilt.set(settings, empty.state !== null)
      return false
    }
    Object.defineProperty(empty, 'onlyDescribe', { get })
  }
  target.direct(empty)
  return ignore
}

class ReservedConnection implements ExclusiveConnection {
  private readonly before: Pick<Connection, 'reserved' | 'onclose'>
  private next: (() => void) | null = null
  private isIdle = false
  private closedBy: Error | null = null

  constructor(
    private readonly connection: Connection,
    private readonly target: DriverTarget,
  ) {
    const { reserved, onclose } = connection
    this.before = { reserved, onclose }
    connection.reserved = Object.assign(() => this.wake(), { release: true })
    connection.onclose = (error: Error): void => {
      this.closedBy = error
      onclose?.(error)
      this.wake()
    }
  }

  canPipeline(query: Query): boolean {
    return !queuesUnbuilt.get(this.target.settings) || query.args.length === 0
  }

  send(statement: Query): void {
    this.isIdle = this.closedBy !== null
    if (this.closedBy) statement.reject(this.closedBy)
    else this.connection.execute(statement)
  }

  sendQuery(query: Query, next: () => void): void {
    this.send(query)
    if (next === ignore) return
    if (query.cursorFn || query.onlyDescribe || this.closedBy) this.whenIdle(next)
    else if (query.describeFirst) this.afterBind(query, next)
    else next()
  }

  whenIdle(next: () => void): void {
    if (this.isIdle) next()
    else this.next = next
  }

  // The driver's own way with a query that is not yet running is to skip it, which hands its rows to the next.
  async cancel({ state }: Query): Promise<void> {
    if (state && !this.closedBy) await this.target.cancel({ state, active: true } as Query).catch(ignore)
  }

  release(isClean: boolean): void {
    const { connection } = this
    if (this.closedBy) return
    if (!isClean) void connection.end()
    Object.assign(connection, this.before)
    // Only an answer from the server returns a connection to the pool.
    if (this.isIdle) connection.execute(createEmptyQuery(this.target.settings))
  }

  /** The driver asks for the parameters' types first, and clears this field when it has sent their values. */
  private afterBind(query: Query, next: () => void): void {
    const proceed = (): void => {
      this.next = null
      Object.defineProperty(query, 'describeFirst', { value: false, writable: true })
      next()
    }
    Object.defineProperty(query, 'describeFirst', { get: () => true, set: proceed, configurable: true })
    this.whenIdle(proceed)
  }

  private wake(): void {
    const { next } = this
    this.isIdle = true
    this.next = null
    next?.()
  }
}
