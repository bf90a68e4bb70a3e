import type pg from 'pg'
import { AsyncContext } from '../../base/async-context.js'
import { ignore } from '../../base/errors.js'
import { clearTimeout, setImmediate, setTimeout } from '../../base/time.js'
import { targetOf } from '../../client/queries.js'
import type { Target } from '../../execution/dispatch/target.js'
import { RoutedConnection } from '../../execution/routed-connection.js'
import { currentFrame, type Frame, scopeIn } from '../../execution/scope/scope.js'
import type { CheckOut } from '../../execution/transaction/ambient.js'
import { type QueryArguments, startQuery } from './adapter/create-query.js'
import { asLoss, notQueryable, terminated, usedAfterEnd } from './adapter/errors.js'
import { type Callback, internalsOf, type PgModule, retireOnRelease } from './adapter/internals.js'
import { type Caller, callUser, type PgQuery } from './adapter/query.js'
import { GOODBYE_TIMEOUT } from './adapter/shared-backend.js'
import { type Cancellable, cancellables, forwardCancel } from './cancel.js'
import { ClientLogin } from './client-login.js'
import { connectToCluster, proveLogin } from './first-connection.js'
import type { Overflow } from './overflow.js'
import { type Inherited, OwnConnection, type SessionView } from './own-connection.js'
import { joinGroup, type ResolverSource } from './resolver-source.js'
import type { ClientConfig } from './types.js'

/** What a client of one of our pools has of it. */
export interface Membership {
  readonly pool: pg.Pool
  readonly source: ResolverSource
  readonly overflow: Overflow
  readonly logins: { mayDefer(source: ResolverSource): boolean }
}

type Phase = 'new' | 'connecting' | 'connected' | 'broken' | 'ending'

/** The key of a client's session. A property, unlike a private field, can be reached through a `Proxy` of the client. */
export const SESSION = Symbol('session')

export function sessionOf(client: object): ClientSession | undefined {
  return (client as { [SESSION]?: ClientSession })[SESSION]
}

/** What stands behind one of our clients: its life from `connect` to `end`, and the queries that it has not answered. */
export class ClientSession implements Caller, SessionView, Cancellable {
  readonly statements = new Map<string, string>()
  readonly types: pg.CustomTypesConfig
  readonly overflow: Overflow | null
  /** That of the client's own backend. */
  processId: number | null = null

  private readonly own: OwnConnection
  private phase: Phase = 'new'
  /** Where this checkout's queries go. A pool's hooks run before its first checkout. */
  private target: Target | 'setup'
  private isCheckedOut = false
  private isLoginDeferred = false
  private group: ReturnType<typeof joinGroup> | null = null
  private madeLogin: ClientLogin | null = null
  private madeRouted: RoutedConnection | null = null
  /** Nearly always one at most, for which a Set costs more. */
  private readonly unanswered: PgQuery[] = []
  private onDrained: () => void = ignore
  private lastRanOnOwn = false
  /** Someone has read `processID` while a replica had the query, and may believe that they have cancelled it. */
  private mayBeCancelled = false
  /** The events that wait until the callers of a broken client's queries have heard. */
  private heldEvents: [string, unknown][] | null = null
  private readonly ending = new AbortController()
  private left: Promise<void> | undefined
  private ended: Promise<void> | null = null

  constructor(
    readonly driver: PgModule,
    readonly client: pg.Client,
    private readonly inherited: Inherited,
    private readonly config: ClientConfig,
    private readonly membership: Membership | null,
    /** Whether the class that we extend may send queries from its own `connect`. */
    private readonly connectsInItsOwnWay: boolean,
  ) {
    this.types = { getTypeParser: (oid, format) => client.getTypeParser(oid, format) }
    this.overflow = membership?.overflow ?? null
    this.target = membership ? 'setup' : 'auto'
    const query = (...args: unknown[]): unknown => {
      this.lastRanOnOwn = true
      return inherited.query(...args)
    }
    this.own = new OwnConnection(driver, client, { ...inherited, query }, config, this)
  }

  get source(): ResolverSource {
    if (this.membership) return this.membership.source
    this.group ??= joinGroup(this.driver, this.config)
    return this.group.source
  }

  get login(): ClientLogin {
    this.madeLogin ??= new ClientLogin(this.source, this.client, this.config.stream)
    return this.madeLogin
  }

  get routed(): RoutedConnection {
    const { own, overflow } = this
    this.madeRouted ??= new RoutedConnection(this.source.resolver, {
      get node() {
        return own.node
      },
      sourceOn: (node) => own.sourceOn(node),
      drop: (error) => own.backend.destroy(error as Error),
      onWaitForPrimary: (isWaiting) => overflow?.onWaitForPrimary(own, isWaiting),
    })
    return this.madeRouted
  }

  get binary(): boolean {
    return internalsOf(this.client).binary
  }

  get queryTimeout(): number {
    return internalsOf(this.client).connectionParameters.query_timeout || 0
  }

  get mayHaveSocket(): boolean {
    return this.phase !== 'connected' || this.own.isOpen
  }

  get isReplaceable(): boolean {
    const isMonitored = this.source.created?.cluster.isMonitored === true
    return isMonitored && this.own.backend.status === 'I' && this.madeRouted?.isReplaceable !== false
  }

  connect(callback: Callback | undefined): unknown {
    if (this.phase === 'new' && this.source.isPlain) {
      this.phase = 'connecting'
      this.own.adopt()
    } else if (this.phase === 'new' || !this.source.isPlain) {
      const start = (done: Callback): void => void this.connectThenCall(done)
      if (callback) return start(callback)
      return new Promise((resolve, reject) => start((error, client) => (error ? reject(error) : resolve(client))))
    }
    return this.inherited.connect(callback)
  }

  /** Logs in to the primary, if the pool had that put off. Null where there is nothing to wait for. */
  completeLogin(): Promise<void> | null {
    const isOwed = this.isLoginDeferred && !this.own.isOpen
    this.isLoginDeferred = false
    return isOwed ? this.logIn() : null
  }

  query(args: QueryArguments): unknown {
    forwardCancel(this.client, args[0], args[1])
    const isSettingUp = this.connectsInItsOwnWay && this.own.isOpening && this.processId !== null
    if (this.source.isPlain || isSettingUp) return this.inherited.query(...args)
    return startQuery(this, currentFrame(), args, this.submit)
  }

  readonly submit = (query: PgQuery): void => {
    if (this.phase === 'broken') query.reject(notQueryable())
    else if (this.phase === 'ending')
      query.reject(internalsOf(this.client)._queryable ? usedAfterEnd() : notQueryable())
    else {
      this.unanswered.push(query)
      if (this.phase === 'connected') this.route(query)
    }
  }

  /** Runs a transaction of the pool's on this client's own connection, after what the client was sent before. */
  transaction(createLease: Parameters<CheckOut>[0]): Promise<unknown> {
    const { routed } = this
    this.lastRanOnOwn = false
    return routed.transaction(() => createLease(routed, this.madeLogin?.isUnlikeReplicas === true))
  }

  end(): Promise<void> {
    this.ended ??= this.close()
    return this.ended
  }

  onCheckOut(target: Target): void {
    this.target = target
    this.isCheckedOut = true
  }

  onRelease(): void {
    this.target = 'auto'
    this.isCheckedOut = false
    // The next user of the client would otherwise wait for a read that the last one has given up on.
    if (this.mayBeCancelled || this.overflow?.isSurplus(this.own)) retireOnRelease(this.client)
    void this.madeRouted?.release()
  }

  onProcessIdRead(): void {
    this.mayBeCancelled ||= this.unanswered[0]?.backend?.isShared === true
  }

  cancelElsewhere(): void {
    const [running] = this.unanswered
    if (running && running.backend !== this.own.backend) running.cancel()
  }

  onNotice(notice: unknown): void {
    this.inherited.emit('notice', notice)
  }

  onAnswer(query: PgQuery): void {
    const index = this.unanswered.indexOf(query)
    if (index < 0) return
    this.unanswered.splice(index, 1)
    if (this.unanswered.length > 0) return
    this.mayBeCancelled = false
    this.onDrained()
    if (this.client.listenerCount('drain') > 0)
      setImmediate(() => this.unanswered.length === 0 && this.inherited.emit('drain'))
  }

  /** Hears each event that is emitted on the client. Returns whether the application's listeners are to be kept from it. */
  intercepts(event: string | symbol, value: unknown): boolean {
    switch (event) {
      case 'drain':
        this.own.backend.onDrain()
        return this.madeRouted !== null || this.own.isOpening
      case 'notice':
        return this.own.backend.onNotice(value)
      case 'notification':
        // The listener is about to look for what caused the notification.
        this.source.created?.writeLog.noteNotification()
        return false
      case 'connect':
        // pg is ready for queries only after this event.
        if (this.own.isOpen && this.phase === 'connecting') process.nextTick(() => this.start())
        return !this.own.isOpen
      case 'error':
        return !internalsOf(this.client)._queryable && this.onConnectionError(value as Error)
      case 'end':
        if (!this.own.isOpen) return true
        void this.leave()
        return this.hold(event, value)
      default:
        return false
    }
  }

  private async connectThenCall(callback: Callback): Promise<void> {
    const context = new AsyncContext()
    let failure: unknown = null
    if (this.phase !== 'new') failure = new Error('Client has already been connected. You cannot reuse a client.')
    else {
      this.phase = 'connecting'
      this.isLoginDeferred = this.membership?.logins.mayDefer(this.source) === true
      failure = await this.logIn().catch((error) => error)
      // As in pg, a `connect` that `end` has cut short is never answered.
      if (this.ended) return
      if (failure) void this.end()
      else this.start()
    }
    process.nextTick(callUser, context, () => {
      if (failure) return callback(failure)
      callback(null, this.client)
      this.inherited.emit('connect')
    })
  }

  private async logIn(): Promise<void> {
    // The login is worked out before the pool's options can change, even if it is used later.
    const { own, login } = this
    if (this.isLoginDeferred) return
    const { resolver } = this.source
    await connectToCluster(resolver, own, Number(this.config.connectionTimeoutMillis) || 0, this.ending.signal)
    if (!own.isOpen && !this.membership && !this.ended) await proveLogin(this.driver, resolver, login)
  }

  private start(): void {
    if (this.phase !== 'connecting') return
    this.phase = 'connected'
    this.own.dropFirstOptions()
    if (!this.source.isPlain) cancellables.add(this)
    for (const query of [...this.unanswered]) this.route(query)
  }

  private route(query: PgQuery): void {
    const scope = scopeIn(query.context as Frame | undefined, this.source.resolver)
    const fixed = this.madeLogin?.isUnlikeReplicas ? 'primary' : this.target
    this.lastRanOnOwn = false
    this.routed.submit(query, scope, fixed === 'setup' ? fixed : targetOf(fixed, scope))
  }

  /** The client's own connection has broken. Returns whether the application is kept from hearing so, at least for now. */
  private onConnectionError(error: Error): boolean {
    const { own, phase } = this
    if (phase === 'ending') return this.madeRouted !== null || !own.isOpen
    if (phase === 'broken') return this.hold('error', error)
    if (!own.isOpen) {
      own.backend.leave(error, true)
      return true
    }
    const isBusy = this.unanswered.length > 0
    const listeners = this.membership && !this.isCheckedOut ? this.membership.pool : this.client
    // A client that has lost nothing breaks as pg's would only if it was using the primary, and someone listens.
    const isExpected = !isBusy && this.lastRanOnOwn && listeners.listenerCount('error') > 0
    if (this.isReplaceable && !isExpected) {
      this.madeRouted?.onConnectionLost(asLoss(error))
      own.close(error)
      return true
    }
    this.phase = 'broken'
    if (isBusy) this.holdEvents()
    own.abandon(own.backend, error)
    // The core answers the queries, since only it can tell which outcomes are unknown.
    this.madeRouted?.close(error)
    return this.hold('error', error)
  }

  /** A pool that hears of the loss first would give the query's caller that error, and not the server's last words. */
  private holdEvents(): void {
    const held: [string, unknown][] = []
    this.heldEvents = held
    setImmediate(() => {
      this.heldEvents = null
      for (const [event, value] of held) if (event !== 'error' || !this.ended) this.inherited.emit(event, value)
    })
  }

  private hold(event: string, value: unknown): boolean {
    return this.heldEvents?.push([event, value]) !== undefined
  }

  private async close(): Promise<void> {
    const { own, inherited } = this
    const wasUsed = this.phase !== 'new'
    const letsQueriesFinish = this.phase === 'connected' && (this.mayBeCancelled || this.config.pipeline)
    this.phase = 'ending'
    this.ending.abort()
    if (letsQueriesFinish && this.unanswered.length > 0)
      await new Promise<void>((resolve) => (this.onDrained = resolve))
    if (own.isOpening) own.close(terminated())
    for (const query of [...this.unanswered].reverse()) query.terminate(terminated())
    this.madeRouted?.close(terminated())
    own.backend.leave(terminated(), false)

    // pg would wait for ever for a primary that has gone silent.
    const hangUp = (): unknown => own.backend.wire.stream.destroy()
    const timer = this.madeLogin ? setTimeout(hangUp, GOODBYE_TIMEOUT) : undefined
    await inherited.end()
    clearTimeout(timer)
    await this.leave()
    if (wasUsed && !own.isOpen) process.nextTick(() => inherited.emit('end'))
  }

  private leave(): Promise<void> | undefined {
    cancellables.delete(this)
    this.overflow?.freeConnection(this.own)
    this.left ??= this.group?.leave()
    return this.left
  }
}
