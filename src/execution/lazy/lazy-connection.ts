import type { Query } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { ReadReason } from '../../base/telemetry/reasons.js'
import type { Node } from '../../cluster/node.js'
import type { Verdict } from '../../routing/verdict.js'
import { RememberedSettings } from '../../session/remembered-settings.js'
import { settingChangesOf } from '../../sql/setting-changes.js'
import { Settings } from '../../sql/settings.js'
import { queueFull } from '../dispatch/refusals.js'
import type { Target } from '../dispatch/target.js'
import { MAX_WAITING } from '../dispatch/wait-queue.js'
import type { Owner } from '../operation.js'
import { PoolQuery, type PoolQueryParts } from '../pool-query.js'
import { spentError, watchBudget } from '../scope/budget.js'
import type { Scope } from '../scope/scope.js'
import { ConnectionSlot, type LazyWatcher, type SlotParts } from './connection-slot.js'
import { claimsConnection, leavesState, takesLocalSettings } from './needs.js'
import { RealConnection, type Step } from './real-connection.js'
import { TurnQueue } from './turn-queue.js'

export interface LazyParts extends SlotParts, PoolQueryParts {}

/**
 * A connection that holds nothing at first. Its statements run one at a time, each routed by itself, and the first that
 * needs the primary takes a real connection there.
 */
export class LazyConnection implements Owner {
  private readonly turns = new TurnQueue()
  private readonly settings = new RememberedSettings()
  private readonly endTurn = (): void => this.turns.pass()
  private readonly slot: ConnectionSlot
  /** The statement that is running on the pool. */
  private pooled: Step | null = null
  private closure: { readonly error: unknown } | null = null

  constructor(
    private readonly parts: LazyParts,
    watcher: LazyWatcher | null = null,
  ) {
    this.slot = new ConnectionSlot(parts, this.settings, watcher)
  }

  get holdsConnection(): boolean {
    return this.slot.real !== null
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
    this.turns.take(() => this.endTurnAfter(this.slot.release(), onReleased))
  }

  /** For good. The owner has ended the real connection, if it had state. */
  close(error: unknown = this.parts.driver.connectionError('CONNECTION_ENDED')): void {
    this.closure ??= { error }
    this.turns.take(() => this.endTurnAfter(this.slot.giveBack(), ignore))
  }

  takesOver(node: Node, reason: ReadReason): boolean {
    const { pooled } = this
    const { real } = this.slot
    if (real?.node !== node || real.reservation.isLost || pooled === null) return false
    if (pooled.target === 'replica' && pooled.verdict?.mayWrite) return false
    this.pooled = null
    this.runOnReal(pooled, reason)
    return true
  }

  onDone(): void {
    this.pooled = null
    this.turns.pass()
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
    const { real } = this.slot
    // Asking the pool's one connection about its session would wait for our own hold on it.
    const isBound =
      real !== null &&
      (real.isInTransaction || real.hasState || (single?.needsAsking === true && statement.outline.kind === 'read'))
    if (changes || isBound) {
      this.runOnReal(step, real?.isInTransaction ? 'transaction' : 'session-state')
      return
    }
    const verdict = planner.verdictFor(statement, target)
    if (verdict instanceof Promise) void verdict.then((resolved) => this.route(step, resolved, isLast))
    else this.route(step, verdict, isLast)
  }

  private route(step: Step, verdict: Verdict, isLast: boolean): void {
    const { statement, query, target } = step
    const { real } = this.slot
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
    else this.runOnReal(step, verdict.reason)
  }

  private runRead(step: Step, objectionToReplica: Verdict | null): void {
    if (objectionToReplica || this.slot.real?.hasState) this.runOnReal(step, 'session-state')
    else this.runOnPool(step)
  }

  private runOnPool(step: Step): void {
    if (step.query.stopped) this.turns.pass()
    else {
      this.pooled = step
      new PoolQuery(this.parts, this.scopeWith(step.scope), step.target, step.query, this).start()
    }
  }

  private runOnReal(step: Step, reason: ReadReason): void {
    const inHand = this.slot.real
    const taken = this.slot.takeFor(step)
    if (taken instanceof RealConnection && taken.canRunBare(step)) taken.runBare(step, reason, this.endTurn)
    else void this.runOnceTaken(taken, step, reason, taken !== inHand && step.changes !== null)
  }

  /** Never rejects. */
  private async runOnceTaken(
    taken: RealConnection | Promise<RealConnection>,
    step: Step,
    reason: ReadReason,
    isBorrowed: boolean,
  ): Promise<void> {
    try {
      const real = await taken
      try {
        if (!step.query.stopped) await real.run(step, reason)
      } finally {
        // A SET is remembered, and a replica is held only for a transaction.
        if (real.isReplaceable && (isBorrowed || real.reservation.target === 'replica')) await this.slot.giveBack()
      }
    } catch (error) {
      step.query.reject(error)
    }
    this.endTurn()
  }
}
