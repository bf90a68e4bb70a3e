import type { Connection, ConnectionSource, Query } from '../base/driver/port.js'
import { ignore } from '../base/errors.js'
import type { Node } from '../cluster/node.js'
import { EVERYTHING } from '../consistency/footprint/footprints.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import type { Ask } from '../session/read-back.js'
import { SessionState } from '../session/session-state.js'
import { sessionUseOf } from '../session/session-use.js'
import { assigning, Settings } from '../sql/settings.js'
import type { Target } from './dispatch/target.js'
import type { LeaseOwner } from './lease/lease.js'
import { Reservation } from './lease/reservation.js'
import type { TransactionLease } from './lease/transaction-lease.js'
import type { ExecutionParts } from './operation.js'
import type { RouteContext } from './planner.js'
import { askPool } from './pool-origin.js'
import type { Route } from './route.js'
import { OUTERMOST, type Scope } from './scope/scope.js'
import { type Held, type Origin, StatementRun } from './statement-run.js'
import { isOffloadable, readTransactionOptions } from './transaction/options.js'
import { type Turn, TurnQueue } from './turn-queue.js'

/** A caller that has a connection to the primary of its own, as a node-postgres client has. */
export interface ConnectionOwner {
  /** The primary that the own connection leads to, or null while there is none. */
  readonly node: Node | null
  /**
   * The own connection as a pool of one, opened first if there is none to this node. The source gives the same
   * `Connection` for as long as the socket is the same, and `release` closes nothing and rolls nothing back.
   */
  sourceOn(node: Node): ConnectionSource
  /** Called with true when a statement begins to wait because there is no primary, and with false when that is over. */
  onWaitForPrimary?(isWaiting: boolean): void
  /** The own connection has been given up on: its node answers nothing, or is the primary no more. */
  drop?(error: unknown): void
}

const SETTING_UP = toPrimary('session-state', 'it runs while its connection is being set up', false)
const WATCHED = toPrimary('session-state', 'its caller knows the process id of its connection', false)
const BEGIN_ON_REPLICA: Route = {
  to: 'primary',
  verdict: toPrimary('transaction', 'it begins a read-only transaction', false),
}

const SET_BEHIND_POOLER =
  'SET changed a role, search_path or a custom setting behind a pooler. In transaction mode other clients will meet that value. Use SET LOCAL in a transaction, or with({ role, settings }, fn).'

/**
 * A session on the primary whose reads are routed one by one: a node-postgres client, or a postgres.js reservation
 * under `reserve: 'lazy'`. Its statements run one at a time, in order. An eligible read goes to a replica, and
 * everything else to the session's connection, which a lazy reservation takes from the pool when it first needs one.
 */
export class RoutedConnection implements Origin, LeaseOwner, RouteContext {
  readonly isConnection = true
  private readonly turns = new TurnQueue()
  /** Null while a lazy reservation has taken no connection, and so shares the pool's state. */
  private ownSession: SessionState | null
  /** The connection in hand: on the primary, or on a replica for one read-only transaction. */
  private lease: Reservation | null = null
  /** The connection that has the session's settings. */
  private settledOn: Connection | null = null
  /** What a lazy reservation found on its connection, and has to leave there. */
  private poolSettings: Settings | null = null
  private isWatched = false
  private isWaitingForPrimary = false
  private closure: { readonly error: unknown } | null = null
  private readonly setUpRuns = new WeakSet<StatementRun>()

  constructor(
    private readonly parts: ExecutionParts,
    private readonly owner: ConnectionOwner | null = null,
  ) {
    this.ownSession = owner && new SessionState(parts, 'own', parts.cluster.isMonitored)
    // Under `max: 1`, a reservation comes after the statements that were started on the pool before it.
    const { poolOrder } = parts
    if (owner === null && poolOrder) void this.turns.run('alone', () => poolOrder.run('read', ignore))
  }

  /** `setup` is for a pool's hooks: the statement runs on the primary, and counts only for what it says. */
  submit(query: Query, scope: Scope, target: Target | 'setup'): void {
    const run = new StatementRun(this.parts, this, query, scope, target === 'setup' ? 'auto' : target)
    if (target === 'setup') this.setUpRuns.add(run)
    run.start()
  }

  /** After the statements so far, has `createLease` make a transaction for this connection, and runs it. */
  transaction(createLease: () => TransactionLease): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const transact = async (): Promise<void> => {
        if (this.closure) throw this.closure.error
        // Taking the connection gives a new one the session's settings.
        if (this.session.settings && this.lease === null) await this.take(OUTERMOST, 'auto', null)
        this.giveBack()
        const lease = createLease()
        lease.start().then(resolve, reject)
        await lease.finished
        await lease.turns.run('alone', ignore)
        if (lease.session === this.ownSession) lease.session.transaction.onRolledBack()
      }
      this.turns.run('alone', transact).catch(reject)
    })
  }

  /** Call when the caller gives the connection back to its pool. Resolves once the statements so far have run. */
  release(): Promise<void> | null {
    if (this.turns.isIdle && this.lease === null && this.owner && !this.isWatched) return null
    return this.turns.run('alone', () => {
      const { lease } = this
      // A rollback by the driver would come too late, and undo the reset of a lazy reservation's settings.
      const needsReset = this.owner === null && lease?.session.hasSettingNames
      const rollback = needsReset ? lease.rollBack() : lease?.rollBackIfCutShort()
      return rollback ? rollback.then(() => this.endCheckout()) : this.endCheckout()
    })
  }

  /** Refuses all further statements. The owner closes its connection itself. */
  close(error: unknown = this.parts.driver.connectionError('CONNECTION_ENDED')): void {
    // Until its stack has been read, an error keeps every object in its call sites alive, and through them other clients.
    void (error as Error | null)?.stack
    this.closure ??= { error }
    void this.turns.run('alone', () => this.giveBack())
  }

  /** Call after reading `isReplaceable`, whenever the owner's connection is lost or replaced. */
  onConnectionLost(error: unknown): void {
    if (!this.isReplaceable) {
      this.close(error)
      return
    }
    this.settledOn = null
    this.session.onConnectionReplaced()
  }

  /** False where losing the connection loses something: a transaction, a lock, a listener, a table or a setting. */
  get isReplaceable(): boolean {
    return (this.ownSession?.isReplaceable ?? true) && !this.isInReplicaTransaction
  }

  // The connection as the origin of statements.

  get session(): SessionState {
    return this.ownSession ?? this.parts.poolSession
  }

  get hasOwnConnection(): boolean {
    return this.ownSession !== null
  }

  get blocker(): Verdict | null {
    return this.session.blocker ?? (this.isWatched ? WATCHED : null)
  }

  readonly ask = (): Ask | null => {
    const { lease, owner } = this
    if (this.ownSession === null) return askPool(this.parts)
    const node = lease ? (lease.isLost ? null : lease.node) : owner?.node
    if (!node) return null
    // While its node is not the primary, the session cannot be asked, and the read waits for the primary as a write would.
    if (lease === null && !this.parts.cluster.writers.includes(node))
      return () => Promise.reject(node.spec.endpoint.connectionError('CONNECTION_CLOSED'))
    return async (text) => (this.lease ?? (await this.take(OUTERMOST, 'auto', null))).connection.run(text)
  }

  routeStatement(run: StatementRun): Route | Promise<Route> {
    const ahead = run.takeTurn(this.turns, 'alone')
    return ahead ? ahead.then(() => this.routeNow(run)) : this.routeNow(run)
  }

  connectionFor(run: StatementRun): Held | Promise<Held> {
    const { lease } = this
    if (this.closure) throw this.closure.error
    const isOnReplica = run.route === BEGIN_ON_REPLICA
    const target = typeof run.target === 'object' ? run.target : isOnReplica ? 'replica' : 'auto'
    // An owner keeps its connection when the lease goes, so outside a transaction it always asks which node is the primary.
    const mustKeep = this.owner ? lease?.session.transaction.mayBeOpen : !this.isReplaceable
    if (lease && (mustKeep || suits(lease, target))) return lease.connectionFor()
    this.giveBack()
    return this.take(run.scope, target, run)
  }

  onStatementFinished({ statement, held }: StatementRun, turn: Turn | null): void {
    const { lease } = this
    if (held?.node.address.isPooled && statement?.outline.effects?.state && held.session.hasIdentitySettings)
      this.parts.telemetry.warnOnce('pooled-set', SET_BEHIND_POOLER)
    if (held && this.owner && statement && sessionUseOf(statement).revealsProcessId) this.isWatched = true
    if (!turn?.isFirst) {
      turn?.end()
      return
    }
    if (lease?.isReadOnly && !lease.session.transaction.mayBeOpen) {
      void this.leaveReplica(lease).then(() => turn.end())
      return
    }
    // An owner's connection counts as work on its node only while it runs something, or has something to lose.
    if (this.owner && this.isReplaceable) this.giveBack()
    turn.end()
  }

  // The connection as the owner of leases.

  get context(): RouteContext {
    return this
  }

  get connectedTo(): Node | null {
    return this.owner?.node ?? null
  }

  get usesPool(): boolean {
    return this.owner === null
  }

  sourceOn(node: Node): ConnectionSource | null {
    const { owner } = this
    if (owner?.node && owner.node !== node && !this.isReplaceable) {
      const error = owner.node.spec.endpoint.connectionError('CONNECTION_CLOSED')
      owner.drop?.(error)
      throw error
    }
    return owner?.sourceOn(node) ?? null
  }

  onWaitForPrimary(isWaiting: boolean): void {
    if (isWaiting === this.isWaitingForPrimary) return
    this.isWaitingForPrimary = isWaiting
    this.owner?.onWaitForPrimary?.(isWaiting)
  }

  onLeaseLost(node: Node, error: unknown): void {
    if (node === this.owner?.node) this.owner.drop?.(error)
  }

  private get isInReplicaTransaction(): boolean {
    const { lease } = this
    return lease?.isReadOnly === true && lease.session.transaction.mayBeOpen
  }

  private routeNow(run: StatementRun): Route | Promise<Route> {
    const { parts, lease } = this
    const { statement, target } = run
    if (this.closure) throw this.closure.error
    if (lease && this.isInReplicaTransaction) return parts.planner.routeOf(run, lease.contextFor(run))
    if (this.setUpRuns.has(run))
      return parts.planner.routeOf(run, { session: this.session, blocker: SETTING_UP, ask: this.ask })
    const begins = statement?.outline.effects?.transaction === 'open' && sessionUseOf(statement).control === 'only'
    if (begins && parts.cluster.isMonitored && !this.session.transaction.mayBeOpen) {
      const isReadOnly = target === 'auto' && isOffloadable(readTransactionOptions(statement.text), parts)
      if (target === 'replica' || isReadOnly) return this.routeTransactionToReplica(run)
    }
    return parts.planner.routeOf(run, this)
  }

  /** The session's settings are read back first, while its connection is in hand. */
  private async routeTransactionToReplica(run: StatementRun): Promise<Route> {
    const objection = await this.session.whyNotReplica(null, this.ask, run)
    const isFree = objection === null && this.isReplaceable && !this.isWatched
    return isFree ? BEGIN_ON_REPLICA : { to: 'primary', verdict: toPrimary('transaction', 'it begins a transaction') }
  }

  private take(scope: Scope, target: Target, run: StatementRun | null): Held | Promise<Held> {
    // The lease may outlast this caller, whose session only decides how fresh a replica must be.
    const session = target === 'replica' ? scope.session : null
    const lease = new Reservation(this.parts, { ...scope, settings: null, budget: null, session }, target, this)
    if (run) lease.continueFrom(run)
    lease.start()
    if (run) run.replayWaitDeadline = lease.replayWaitDeadline
    if (lease.phase === 'holding') return this.keep(lease)
    run?.waitWith(() => lease.withdraw(this.parts.driver.connectionError('CONNECTION_CLOSED')))
    return lease.result.then(() => {
      if (!run?.isDone) return this.keep(lease)
      lease.release()
      return lease
    })
  }

  /** A connection that is new to the session is first given the settings that the last one had. */
  private keep(lease: Reservation): Held | Promise<Held> {
    const { connection } = lease
    this.giveBack()
    this.lease = lease
    if (lease.node.serverType !== 'primary' && this.parts.cluster.isMonitored) return lease
    if (this.ownSession === null) {
      this.ownSession = lease.session
      this.poolSettings = lease.session.settings
      this.settledOn = connection
    }
    const { ownSession } = this
    // A plain client may have sent statements straight to its driver.
    if (connection.transactionStatus === 'T' || connection.transactionStatus === 'E')
      ownSession.transaction.onFoundOpen(EVERYTHING)
    if (connection === this.settledOn) return lease
    this.settledOn = connection
    if (ownSession.settings === null) return lease
    const installing = connection.run(assigning([...ownSession.settings.values], false))
    return installing.then(
      () => lease,
      (error) => {
        this.settledOn = null
        throw error
      },
    )
  }

  private giveBack(): void {
    const { lease } = this
    this.lease = null
    if (lease === null) return
    const isPooled = this.owner === null && lease.session === this.ownSession
    // Nobody else may meet the settings of a lazy reservation. The connection runs this before whatever comes next.
    const reset = isPooled && !lease.isLost ? lease.session.resetTo(this.poolSettings) : null
    if (reset) lease.turns.run('alone', () => lease.connection.run(reset)).catch(ignore)
    if (isPooled) this.settledOn = null
    lease.release()
  }

  private endCheckout(): void {
    const { ownSession, owner } = this
    this.isWatched = false
    if (owner && !this.isReplaceable) return
    if (owner === null && ownSession) this.parts.poolSession.absorb(ownSession)
    this.giveBack()
    if (owner === null) this.ownSession = null
  }

  /** What a read-only transaction has set for its session on a replica is moved to the session on the primary. */
  private async leaveReplica(lease: Reservation): Promise<void> {
    const { session, connection } = lease
    const hasSettings = session.hasSettingNames && !lease.isLost
    if (hasSettings) await session.readBack((text) => connection.run(text)).catch(ignore)
    if (hasSettings && session !== this.ownSession) {
      await connection.run(session.resetTo(null) as string).catch(ignore)
      this.ownSession ??= this.parts.poolSession.fork(true, true)
      this.ownSession.adopt(Settings.merge(this.ownSession.settings, session.settings))
      this.settledOn = null
    }
    this.giveBack()
  }
}

function suits(lease: Reservation, target: Target): boolean {
  if (lease.isLost) return false
  if (typeof target === 'object') return lease.node === target
  return target === 'auto' && lease.target === 'auto' && lease.node.serverType === 'primary'
}
