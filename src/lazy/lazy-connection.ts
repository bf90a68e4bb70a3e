import type { Node } from '../cluster/node.js'
import { queueFull } from '../dispatch/refusals.js'
import type { Target } from '../dispatch/target.js'
import { MAX_WAITING } from '../dispatch/wait-queue.js'
import type { Connection, Query, TextRow } from '../driver/port.js'
import { ignore } from '../errors.js'
import type { Owner } from '../execution/operation.js'
import { PoolQuery, type PoolQueryParts } from '../execution/pool-query.js'
import type { Plans } from '../footprint/plans.js'
import { SessionWatch } from '../footprint/session-watch.js'
import type { LeaseParts } from '../lease/lease.js'
import { Reservation } from '../lease/reservation.js'
import type { Verdict } from '../routing/verdict.js'
import { spentError, watchBudget } from '../scope/budget.js'
import { OUTERMOST, type Scope } from '../scope/scope.js'
import type { Effects } from '../statement/effects.js'
import { settingChangesOf } from '../statement/setting-changes.js'
import { Settings } from '../statement/settings.js'
import { transactionControlOf } from '../statement/transaction-control.js'
import type { ReadReason } from '../telemetry/reasons.js'
import { isOffloadable, readTransactionOptions } from '../transaction/options.js'
import { Turns } from '../transaction/turns.js'
import { claimsConnection, leavesState, takesLocalSettings } from './needs.js'
import { RealConnection, type Step } from './real-connection.js'
import { RememberedSettings } from './remembered-settings.js'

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

/**
 * A connection that holds nothing at first. Its statements run one at a time, each routed by itself, and the first that
 * needs the primary takes a real connection there.
 */
export class LazyConnection {
  private readonly turns = new Turns()
  private readonly settings = new RememberedSettings()
  private real: RealConnection | null = null
  private closure: { readonly error: unknown } | null = null

  constructor(
    private readonly parts: LazyParts,
    private readonly watcher: LazyWatcher | null = null,
  ) {}

  /** `isLast` says that nothing follows before the release, so that a lone write needs no connection of its own. */
  submit(query: Query, scope: Scope, target: Target, isLast = false): void {
    if (this.turns.waiting >= MAX_WAITING) {
      query.reject(queueFull())
      return
    }
    let stopWatching: (() => void) | null | undefined
    this.turns.take(true, (done) => {
      stopWatching?.()
      stopWatching = null
      const failure = this.closure ?? this.settings.failure
      if (failure) query.reject(failure.error)
      if (query.stopped) done()
      else this.start(query, scope, target, isLast, done)
    })
    const { budget } = scope
    if (budget && stopWatching !== null)
      stopWatching = watchBudget(budget, () => query.reject(spentError(budget, 'before this query was sent')))
  }

  /** Takes a real connection now, and runs everything on it from here on. */
  hold(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.turns.take(true, (done) => {
        const held = this.take(OUTERMOST, 'auto').then((real) => {
          real.hasState = true
        })
        held.then(resolve, reject).finally(done)
      })
    })
  }

  /** The scope, with the settings that this connection remembers under its own. */
  scopeWith(scope: Scope): Scope {
    const settings = Settings.merge(this.settings.current, scope.settings)
    return settings === scope.settings ? scope : { ...scope, settings }
  }

  /** Gives the real connection back once the statements so far have run. With a watcher, one with state is kept. */
  release(onReleased: () => void = ignore): void {
    this.turns.take(true, (done) => {
      const finish = (): void => {
        onReleased()
        done()
      }
      if (this.real === null || (this.watcher && !this.real.isReplaceable)) finish()
      else void this.giveBack().then(finish)
    })
  }

  /** For good. The owner has ended the real connection, if it had state. */
  close(error: unknown = this.parts.driver.connectionError('CONNECTION_ENDED')): void {
    this.closure ??= { error }
    this.turns.take(true, (done) => void this.giveBack().then(done))
  }

  private start(query: Query, scope: Scope, target: Target, isLast: boolean, done: () => void): void {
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
      this.runOnReal(step, real?.isInTransaction ? 'transaction' : 'session-state', done)
      return
    }
    const verdict = planner.verdictFor(statement, target)
    if (verdict instanceof Promise) void verdict.then((resolved) => this.route(step, resolved, isLast, done))
    else this.route(step, verdict, isLast, done)
  }

  private route(step: Step, verdict: Verdict, isLast: boolean, done: () => void): void {
    const { statement, query, target } = step
    const { real } = this
    step.verdict = verdict
    if (this.parts.planner.wantsReplica(statement, target, verdict)) {
      const objection = real?.watch ? real.watch.objectionTo(statement) : null
      const go = (found: Verdict | null): void =>
        found || real?.hasState ? this.runOnReal(step, 'session-state', done) : this.runOnPool(step, done)
      if (objection === undefined) void real?.watch?.resolve(statement).then(go)
      else go(objection)
      return
    }
    const isAlone =
      isLast &&
      real === null &&
      statement.outline.effects === null &&
      (this.settings.current === null || takesLocalSettings(statement)) &&
      !leavesState(statement, verdict, query) &&
      !claimsConnection(statement, verdict)
    if (isAlone) this.runOnPool(step, done)
    else this.runOnReal(step, verdict.reason, done)
  }

  private runOnPool(step: Step, done: () => void): void {
    if (step.query.stopped) {
      done()
      return
    }
    const { real } = this
    const takesOver = (node: Node, reason: ReadReason): boolean => {
      if (
        real === null ||
        real.node !== node ||
        real.reservation.isLost ||
        (step.target === 'replica' && step.verdict?.mayWrite)
      )
        return false
      this.runOnReal(step, reason, done)
      return true
    }
    const owner: Owner = { holdsConnection: real !== null, takesOver, onDone: done }
    new PoolQuery(this.parts, this.scopeWith(step.scope), step.target, step.query, owner).start()
  }

  private runOnReal(step: Step, reason: ReadReason, done: () => void): void {
    const run = async (): Promise<void> => {
      const target = this.targetFor(step)
      if (this.real?.isReplaceable && !suits(this.real, target)) await this.giveBack()
      const isBorrowed = this.real === null && step.changes !== null
      const real = this.real ?? (await this.take(step.scope, target, step.query))
      try {
        if (!step.query.stopped) await real.run(step, reason)
      } finally {
        // A SET is remembered, and a replica is held only for a transaction.
        if (real.isReplaceable && (isBorrowed || real.reservation.target === 'replica')) await this.giveBack()
      }
    }
    run()
      .catch((error) => step.query.reject(error))
      .then(done)
  }

  /** Where the real connection should be, if this statement is the one to take it. */
  private targetFor({ statement, target, changes }: Step): Target {
    if (typeof target === 'object') return target
    const opens = statement.outline.effects?.transaction === 'open' && transactionControlOf(statement) === 'only'
    if (changes || !opens) return 'auto'
    const isReadOnly = target === 'auto' && isOffloadable(readTransactionOptions(statement.text), this.parts)
    return target === 'replica' || isReadOnly ? 'replica' : 'auto'
  }

  private async take(scope: Scope, target: Target, query: Query | null = null): Promise<RealConnection> {
    const { parts, watcher } = this
    // It may outlast this caller, whose session only decides how fresh a replica must be.
    const own = { ...scope, settings: null, session: target === 'replica' ? scope.session : null }
    const reservation = new Reservation(parts, own, target, {
      holdsConnection: false,
      takesOver: () => false,
      onDone: ignore,
    })
    reservation.keepsSession = watcher !== null
    if (query) query.observer = { onResult: ignore, onError: ignore, onCancel: (error) => reservation.withdraw(error) }
    reservation.start()
    const connection = await reservation.result.finally(() => {
      if (query) query.observer = null
    })
    const real = new RealConnection(reservation, connection, this.settings, (owner) =>
      watchOf(owner, this.settings, parts.plans),
    )
    reservation.onStopped = (error) => {
      if (this.real === real && !real.isReplaceable) watcher?.onLost(error)
    }
    this.real = real
    watcher?.onTake(connection)
    return real
  }

  private async giveBack(): Promise<void> {
    const { real } = this
    if (real === null) return
    this.real = null
    this.watcher?.onGiveBack()
    await real.giveBack()
  }
}

function suits({ reservation, node }: RealConnection, target: Target): boolean {
  if (reservation.isLost) return false
  if (typeof target === 'object') return node === target
  return target === 'auto' && reservation.target === 'auto' && node?.serverType === 'primary'
}

function watchOf(real: RealConnection, settings: RememberedSettings, plans: Plans): SessionWatch {
  const absorb = ({ state, temporary }: Effects): void => {
    real.hasState ||= state !== null || temporary.length > 0
  }
  // The remembered settings are no function's doing, and replicas get them too.
  const run = async (text: string): Promise<TextRow[]> => {
    const own = await settings.stillInstalled(real.runOwn)
    const rows = await real.runOwn(text)
    return rows.filter(([kind, name]) => kind !== 'setting' || !own.includes(String(name).toLowerCase()))
  }
  return new SessionWatch(plans, { pin: null, absorb, isTemporary: () => false }, () => ({ run }))
}
