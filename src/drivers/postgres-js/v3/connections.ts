import type { TextRow } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { invalidOption } from '../../../base/options/schema.js'
import type { ConnectionRequest, ExclusiveConnection } from '../adapter.js'
import { createBareQuery } from '../installation.js'
import { type Connection, type Query, type Settings, settleWith } from '../internals.js'
import { hideFromDebug, OWN_MARK } from '../own-query.js'
import type { DriverTarget } from '../target.js'
import { isBuildable } from '../text.js'

/**
 * The driver shows a pooled connection only to a query without parameters, as it is being sent. An empty
 * statement is sent for that purpose, in the same packet as what follows.
 */
const EMPTY_STRINGS = [OWN_MARK]

export function createEmptyQuery(settings: Settings, onConnection?: (connection: Connection) => boolean): Query {
  hideFromDebug(settings)
  const empty = createBareQuery(EMPTY_STRINGS, ignore)
  empty.options = { simple: true, prepare: false, onexecute: onConnection }
  empty.resolve = ignore
  empty.reject = ignore
  return empty
}

/** Empties a query that the driver has queued. Cancelling it instead can leave its connection unusable for good. */
export function replaceWithEmptyStatement(query: Query, target: DriverTarget): void {
  hideFromDebug(target.settings)
  Object.assign(query, {
    strings: EMPTY_STRINGS,
    args: [],
    tagged: false,
    options: { simple: true, prepare: false },
    cursorFn: undefined,
    onlyDescribe: false,
  })
}

/** A pooler makes up the process id that it gives a client, so the server's own differs. */
export const PROCESS_QUERY = 'select pg_catalog.pg_backend_pid()'

const withoutPooler = new WeakMap<Settings, boolean>()

/**
 * Whether the pool's connections are known to reach a server's own process. PgBouncer hands a server on at the answer to
 * one statement, even if part of the next has reached it. The rest is then never answered.
 */
export const hasNoPooler = (settings: Settings): boolean => withoutPooler.get(settings) === true

/** `row` is a new connection's answer to `PROCESS_QUERY`. */
export function noteProcess(settings: Settings, row: TextRow | undefined, givenId: number | null): void {
  withoutPooler.set(settings, withoutPooler.get(settings) !== false && Number(row?.[0]) === givenId)
}

const connections = new WeakMap<Query, Connection>()

export function sendAlone(attempt: Query, target: DriverTarget): void {
  // Early releases lose their place in a pipeline when a query in it cannot be built.
  if (target.isHeld || !isBuildable(attempt, target.settings)) target.handler(attempt)
  else sendBehindEmptyQuery(attempt, target)
}

function sendBehindEmptyQuery(attempt: Query, target: DriverTarget): void {
  const isPipelined = hasNoPooler(target.settings)
  const empty = createEmptyQuery(target.settings, (connection) => {
    connections.set(attempt, connection)
    if (isPipelined) connection.execute(attempt)
    return false
  })
  let hasFailed = false
  const onAnswer = (): void => {
    // Early releases resolve a query that they have rejected.
    if (hasFailed) return
    const connection = connections.get(attempt)
    // A connection whose pipeline is full takes the empty query without calling back.
    if (connection === undefined) target.handler(attempt)
    else if (!isPipelined) connection.execute(attempt)
  }
  const onError = (error: unknown): void => {
    hasFailed = true
    if (!isPipelined || !connections.has(attempt)) attempt.reject(error)
  }
  settleWith(empty, onAnswer, onError)
  target.handler(empty)
}

/** The driver would skip a pipelined query that is cancelled before its turn, and give its rows to the next one. */
export function cancel(attempt: Query, target: DriverTarget): Promise<void> {
  if (attempt.active) return target.cancel(attempt)
  return new Promise((resolve) => {
    const set = (value: boolean): void => {
      Object.defineProperty(attempt, 'active', { value, writable: true })
      resolve(value ? target.cancel(attempt) : undefined)
    }
    Object.defineProperty(attempt, 'active', { get: () => false, set })
  })
}

export async function interrupt(attempt: Query, target: DriverTarget): Promise<void> {
  const connection = connections.get(attempt)
  // The driver skips a pipelined query that was cancelled before its turn, unless it is the last one.
  if (connection === undefined) return attempt.active ? target.cancel(attempt).catch(ignore) : undefined

  let becameIdle = false
  const hold = Object.assign(() => (becameIdle = true), { release: true })
  connection.reserved = hold
  await target.cancel(attempt).catch(ignore)
  if (connection.reserved !== hold) return
  connection.reserved = null
  // Only an answer from the server returns a connection to the pool.
  if (becameIdle) connection.execute(createEmptyQuery(target.settings))
}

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
