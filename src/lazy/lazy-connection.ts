import type { Node } from '../cluster/node.js'
import { queueFull } from '../dispatch/refusals.js'
import type { Target } from '../dispatch/target.js'
import { MAX_WAITING } from '../dispatch/wait-queue.js'
import type { Connection, Query } from '../driver/port.js'
import { ignore } from '../errors.js'
import type { Owner } from '../execution/operation.js'
import { PoolQuery, type PoolQueryParts } from '../execution/pool-query.js'
import type { Plans } from '../footprint/plans.js'
import type { LeaseParts } from '../lease/lease.js'
import { Reservation } from '../lease/reservation.js'
import type { Verdict } from '../routing/verdict.js'
import { spentError, watchBudget } from '../scope/budget.js'
import type { Scope } from '../scope/scope.js'
import { settingChangesOf } from '../statement/setting-changes.js'
import { Settings } from '../statement/settings.js'
import { transactionControlOf } from '../statement/transaction-control.js'
import type { ReadReason } from '../telemetry/reasons.js'
import { isOffloadable, readTransactionOptions } from '../transaction/options.js'
import { claimsConnection, leavesState, takesLocalSettings } from './needs.js'
import { RealConnection, type Step } from './real-connection.js'
import { RememberedSettings } from './remembered-settings.js'
import { TurnQueue } from './turn-queue.js'

export interface LazyParts extends LeaseParts, PoolQueryParts {
  readonly plans: Plans
}

/** For an owner that uses one lazy connection for many checkouts, and closes a real one rather than share its state. */
export interface LazyWatcher {
  onTake(connection: Connection): void
  onGiveBack(): void
  /** A real connection is gone, and with it a transaction or other state. */
  onLost(error: unknown): void
}

const NOT_YET_HOLDING: Owner = { holdsConnection: false, takesOver: () => false, onDone: ignore }

/**
 * A connection that holds nothing at first. Its statements run one at a time, each routed by itself, and the first that
 * needs the primary takes a real connection there.
 */
export class LazyConnection implements Owner {
  private readonly turns = new TurnQueue()
  private readonly settings = new RememberedSettings()
  private real: RealConnection | null = null
  /** The statement that is running on the pool. */
  private pooled: Step | null = null
  private closure: { readonly error: unknown } | null = null

  constructor(
    private readonly parts: LazyParts,
    private readonly watcher: LazyWatcher | null = null,
  ) {}

  get holdsConnection(): boolean {
    return this.real !== null
  }

  /** `isLast` says that nothing follows before the release, so that a lone write needs no connection of its own. */
  submit(query: Query, scope: Scope, target: Target, isLast = false): void {
    if (this.turns.takeIfFree()) this.start(query, scope, target, isLast)
    else this.enqueue(query, scope, target, isLast)
  }

  /** The scope, with the settings that this connection remembers under its own. */
  scopeWith(scope: Scope): Scope {
    const settings = Settings.merge(this.settings.current, scope.settings)
    return settings === scope.settings ? scope : { ...scope, settings }
  }

  /** Gives the real connection back once the statements so far have run. With a watcher, one with state is kept. */
  release(onReleased: () => void = ignore): void {
    this.turns.take(() =>
      this.endTurnAfter(this.watcher && !this.real?.isReplaceable ? null : this.giveBack(), onReleased),
    )
  }

  /** For good. The owner has ended the real connection, if it had state. */
  close(error: unknown = this.parts.driver.connectionError('CONNECTION_ENDED')): void {
    this.closure ??= { error }
    this.turns.take(() => this.endTurnAfter(this.giveBack(), ignore))
  }

  takesOver(node: Node, reason: ReadReason): boolean {
    const { real, pooled } = this
    if (real?.node !== node || real.reservation.isLost || pooled === null) return false
    if (pooled.target === 'replica' && pooled.verdict?.mayWrite) return false
    this.pooled = null
    void this.runOnReal(pooled, reason)
    return true
  }

  onDone(): void {
    const wasSent = this.pooled?.query.sent
    this.pooled = null
    if (wasSent) this.turns.pass()
    else this.turns.passSoon()
  }

  private endTurnAfter(pending: Promise<void> | null, onEnded: () => void): void {
    if (pending) void pending.then(() => this.endTurnAfter(null, onEnded))
    else {
      onEnded()
      this.turns.pass()
    }
  }

  private enqueue(query: Query, scope: Scope, target: Target, isLast: boolean): void {
    if (this.turns.waiting >= MAX_WAITING) {
      query.reject(queueFull())
      return
    }
    const { budget } = scope
    const stopWatching =
      budget && watchBudget(budget, () => query.reject(spentError(budget, 'before this query was sent')))
    this.turns.take(() => {
      stopWatching?.()
      this.start(query, scope, target, isLast)
    })
  }

  private start(query: Query, scope: Scope, target: Target, isLast: boolean): void {
    const failure = this.closure ?? this.settings.failure
    if (failure) query.reject(failure.error)
    if (query.stopped) {
      this.turns.pass()
      return
    }
    const { statements, planner, router, single } = this.parts
    const statement = statements.of(query)
    const changes = settingChangesOf(statement, (position) => query.parameters.given(position))
    const step: Step = { query, statement, scope, target, changes, verdict: router.cached(statement) }
    const { real } = this
    // Asking the pool's one connection about its session would wait for our own hold on it.
    const isBound =
      real !== null &&
      (real.isInTransaction || real.hasState || (single?.needsAsking === true && statement.outline.kind === 'read'))
    if (changes || isBound) {
      void this.runOnReal(step, real?.isInTransaction ? 'transaction' : 'session-state')
      return
    }
    const verdict = planner.verdictFor(statement, target)
    if (verdict instanceof Promise) void verdict.then((resolved) => this.route(step, resolved, isLast))
    else this.route(step, verdict, isLast)
  }

  private route(step: Step, verdict: Verdict, isLast: boolean): void {
    const { statement, query, target } = step
    const { real } = this
    step.verdict = verdict
    if (this.parts.planner.wantsReplica(statement, target, verdict)) {
      const objection = real?.watch ? real.watch.objectionTo(statement) : null
      if (objection === undefined) void real?.watch?.resolve(statement).then((found) => this.runRead(step, found))
      else this.runRead(step, objection)
      return
    }
    const isAlone =
      isLast &&
      real === null &&
      statement.outline.effects === null &&
      (this.settings.current === null || takesLocalSettings(statement)) &&
      !leavesState(statement, verdict, query) &&
      !claimsConnection(statement, verdict)
    if (isAlone) this.runOnPool(step)
    else void this.runOnReal(step, verdict.reason)
  }

  private runRead(step: Step, objectionToReplica: Verdict | null): void {
    if (objectionToReplica || this.real?.hasState) void this.runOnReal(step, 'session-state')
    else this.runOnPool(step)
  }

  private runOnPool(step: Step): void {
    if (step.query.stopped) this.turns.pass()
    else {
      this.pooled = step
      new PoolQuery(this.parts, this.scopeWith(step.scope), step.target, step.query, this).start()
    }
  }

  /** It awaits only what is really pending, so that a free connection gets the statement at once. Never rejects. */
  private async runOnReal(step: Step, reason: ReadReason): Promise<void> {
    try {
      const target = this.targetFor(step)
      if (this.real?.isReplaceable && !suits(this.real, target)) await this.giveBack()
      const isBorrowed = this.real === null && step.changes !== null
      const taken = this.real ?? this.take(step.scope, target, step.query)
      const real = taken instanceof Promise ? await taken : taken
      try {
        if (!step.query.stopped) await real.run(step, reason)
      } finally {
        // A SET is remembered, and a replica is held only for a transaction.
        if (real.isReplaceable && (isBorrowed || real.reservation.target === 'replica')) await this.giveBack()
      }
    } catch (error) {
      step.query.reject(error)
    }
    this.turns.pass()
  }

  /** Where the real connection should be, if this statement is the one to take it. */
  private targetFor({ statement, target, changes }: Step): Target {
    if (typeof target === 'object') return target
    const opens = statement.outline.effects?.transaction === 'open' && transactionControlOf(statement) === 'only'
    if (changes || !opens) return 'auto'
    const isReadOnly = target === 'auto' && isOffloadable(readTransactionOptions(statement.text), this.parts)
    return target === 'replica' || isReadOnly ? 'replica' : 'auto'
  }

  private take(scope: Scope, target: Target, query: Query): RealConnection | Promise<RealConnection> {
    // It may outlast this caller, whose session only decides how fresh a replica must be.
    const session = target === 'replica' ? scope.session : null
    const own = scope.settings === null && scope.session === session ? scope : { ...scope, settings: null, session }
    const reservation = new Reservation(this.parts, own, target, NOT_YET_HOLDING)
    reservation.keepsSession = this.watcher !== null
    reservation.start()
    return reservation.connection ? this.keep(reservation, reservation.connection) : this.awaitGrant(reservation, query)
  }

  private async awaitGrant(reservation: Reservation, query: Query): Promise<RealConnection> {
    query.observer = { onResult: ignore, onError: ignore, onCancel: (error) => reservation.withdraw(error) }
    try {
      return this.keep(reservation, await reservation.result)
    } finally {
      query.observer = null
    }
  }

  private keep(reservation: Reservation, connection: Connection): RealConnection {
    const real = new RealConnection(reservation, connection, this.settings, this.parts.plans)
    reservation.watcher = this
    this.real = real
    this.watcher?.onTake(connection)
    return real
  }

  onStopped(reservation: Reservation, error: unknown): void {
    const { real } = this
    if (real?.reservation === reservation && !real.isReplaceable) this.watcher?.onLost(error)
  }

  /** Null where it has been done at once. */
  private giveBack(): Promise<void> | null {
    const { real } = this
    if (real === null) return null
    this.real = null
    this.watcher?.onGiveBack()
    return real.giveBack()
  }
}

function suits({ reservation, node }: RealConnection, target: Target): boolean {
  if (reservation.isLost) return false
  if (typeof target === 'object') return node === target
  return target === 'auto' && reservation.target === 'auto' && node?.serverType === 'primary'
}
