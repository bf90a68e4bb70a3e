import type pg from 'pg'
import type { TransactionStatus } from 'pg'
import { ignore } from '../../base/errors.js'
import { now } from '../../base/time.js'
import { targetOf } from '../../client/queries.js'
import type { Resolver } from '../../client/resolver.js'
import type { Target } from '../../execution/dispatch/target.js'
import { RoutedConnection } from '../../execution/routed-connection.js'
import { type Frame, type Scope, scopeIn } from '../../execution/scope/scope.js'
import { terminated, usedAfterEnd, usedAfterLoss } from './adapter/errors.js'
import type { HeldConnection } from './adapter/held-connection.js'
import { type ClientInternals, internalsOf } from './adapter/internals.js'
import type { Caller, PgQuery } from './adapter/query.js'
import { enter } from './caller.js'
import { carryOutCancel, forgetCanceller, registerCanceller } from './process-ids.js'

export const sessions = new WeakMap<object, ClientSession>()

/** What stands behind one client: its lazy connection, and the queries that it has not answered. */
export class ClientSession implements Caller {
  readonly statements = new Map<string, string>()
  readonly enter = enter
  held: HeldConnection | null = null
  idleSince = 0

  /** Where this checkout's queries go. */
  private target: Target = 'auto'
  /** The checkout is for one query. */
  private isSingleUse = false
  /** The pool, while the client is idle in it. */
  private idleIn: pg.Pool | null = null
  private readonly state: ClientInternals
  /** Nearly always one at most, for which a Set costs more. */
  private readonly open: PgQuery[] = []
  private resolver: Resolver | null = null
  private lazy: RoutedConnection | null = null
  private standInId: number | null = null
  /** Someone has read the stand-in number during a query, and may believe that they have cancelled it. */
  private mayBeCancelled = false
  private onDrained: (() => void)[] = []

  constructor(private readonly client: pg.Client) {
    this.state = internalsOf(client)
  }

  get types(): pg.CustomTypesConfig {
    return this.state._types
  }

  get binary(): boolean {
    return this.state.binary
  }

  get queryTimeout(): number {
    return this.state.connectionParameters.query_timeout || 0
  }

  get status(): TransactionStatus {
    return this.held?.backend.status ?? (this.lazy && 'I')
  }

  get isBusy(): boolean {
    return this.open.length > 0
  }

  /** Whether the next user of the client would have to wait for a query that the last one has given up on. */
  get isAbandoned(): boolean {
    return this.mayBeCancelled && this.isBusy
  }

  get processId(): number | null {
    const { held, resolver } = this
    const [running] = this.open
    if (resolver === null || this.state._ending) return null
    const isOnOwn = held !== null && this.isPrimary(held.endpoint) && (!running || running.backend === held.backend)
    if (isOnOwn) return held.backend.processId
    this.mayBeCancelled = this.isBusy
    this.standInId ??= registerCanceller(() => this.open[0]?.cancel())
    return this.standInId
  }

  start(resolver: Resolver): void {
    this.resolver = resolver
    this.lazy = new RoutedConnection(resolver)
    for (const query of [...this.open]) this.send(query, resolver)
  }

  submit(query: PgQuery): void {
    if (!this.state._queryable) query.reject(usedAfterLoss())
    else if (this.state._ending) query.reject(usedAfterEnd())
    else {
      carryOutCancel(query)
      this.open.push(query)
      if (this.resolver) this.send(query, this.resolver)
    }
  }

  checkOut(target: Target, isSingleUse: boolean): void {
    this.target = target
    this.isSingleUse = isSingleUse
    this.idleIn = null
  }

  checkIn(pool: pg.Pool): void {
    this.checkOut('auto', false)
    this.idleIn = pool
    this.idleSince = now()
    void this.lazy?.release()
  }

  /** Resolves, once what it was sent has run, to the scope with the settings that it has been given. */
  scopeWith(scope: Scope): Promise<Scope> {
    return Promise.resolve(this.lazy?.release()).then(() => scope)
  }

  whenDrained(): Promise<void> {
    return this.isBusy ? new Promise((resolve) => this.onDrained.push(resolve)) : Promise.resolve()
  }

  setReferenced(isReferenced: boolean): void {
    this.held?.backend.setReferenced(isReferenced)
  }

  /** The real connection goes too, and with it whatever the session had left there. */
  async close(error: Error = terminated()): Promise<void> {
    const closed = this.held?.backend.close(true, error)
    if (this.standInId !== null) forgetCanceller(this.standInId)
    for (const query of [...this.open].reverse()) query.terminate(error)
    this.lazy?.close(error)
    await closed
  }

  onNotice = (notice: unknown): void => enter(undefined, () => this.client.emit('notice', notice))

  onAnswer(query: PgQuery): void {
    const index = this.open.indexOf(query)
    if (index === 0) this.open.shift()
    else if (index > 0) this.open.splice(index, 1)
    if (index < 0 || this.isBusy) return
    this.mayBeCancelled = false
    if (this.onDrained.length > 0) for (const resolve of this.onDrained.splice(0)) resolve()
    if (this.client.listenerCount('drain') > 0) process.nextTick(() => this.isBusy || this.client.emit('drain'))
  }

  /** The client can do without that connection, so it breaks as pg's would only if someone is there to hear of it. */
  onIdleLoss(endpoint: object, error: Error): void {
    if (!this.isBusy && this.isHeard && this.isPrimary(endpoint)) this.break(error, false)
  }

  private get isHeard(): boolean {
    return (this.idleIn ?? this.client).listenerCount('error') > 0
  }

  private isPrimary(endpoint: object | undefined): boolean {
    const node = this.resolver?.cluster.nodes.find(({ spec }) => spec.endpoint === endpoint)
    return node?.role === 'primary'
  }

  onNotification(notification: unknown): void {
    // Its reader is about to look for what caused it.
    this.resolver?.writeLog.noteNotification()
    enter(undefined, () => this.client.emit('notification', notification))
  }

  private send(query: PgQuery, resolver: Resolver): void {
    const scope = scopeIn(query.context as Frame | undefined, resolver)
    this.lazy?.submit(query, scope, targetOf(this.target, scope))
  }

  /** `mustBeHeard` makes it an uncaught exception where nobody listens, as in pg. */
  private break(error: Error, mustBeHeard: boolean): void {
    const { state, client } = this
    if (!state._queryable || state._ending) return
    // The caller of `pool.query` gets the error from its query.
    const isFatal = mustBeHeard && !this.isSingleUse
    state._queryable = false
    void this.close(error)
    process.nextTick(() => {
      if (state._ending) return
      process.nextTick(() => client.end(ignore))
      if (isFatal || this.isHeard) client.emit('error', error)
    })
  }
}
