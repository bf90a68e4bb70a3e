import type { Connection, Query, QueryObserver } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { ReadReason } from '../../base/telemetry/reasons.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import { queueMicrotask } from '../../base/time.js'
import type { Cluster } from '../../cluster/cluster.js'
import type { Node } from '../../cluster/node.js'
import { EVERYTHING, type Footprint, type Footprints, NOTHING } from '../../consistency/footprint/footprints.js'
import type { Router } from '../../routing/router.js'
import type { Statement, Statements } from '../../routing/statement-cache.js'
import { BARE, type HeldTransaction } from '../../session/held-transaction.js'
import { effectsOf } from '../../session/pool-state.js'
import type { SingleConnection } from '../../session/single-connection.js'
import type { Effects } from '../../sql/effects.js'
import type { Settings } from '../../sql/settings.js'
import { cancelled } from '../dispatch/refusals.js'
import { type Failure, type Observation, observe } from '../observation.js'
import { isSpent, spentError, watchBudget } from '../scope/budget.js'
import type { Scope } from '../scope/scope.js'

const COMMITS = new Set(['COMMIT', 'END'])

const CAUSES: Partial<Record<ReadReason, string>> = {
  transaction: 'it runs in a transaction',
  reserved: 'it runs on a reserved connection',
  'session-state': 'its connection has state that a replica lacks',
  'not-fresh': 'the replicas lacked a write',
  'no-replica': 'no replica could take it',
  retry: 'no replica could take it',
}

export interface LeasedQueryParts {
  readonly cluster: Cluster

  readonly router: Router
  readonly statements: Statements
  readonly footprints: Footprints
  readonly telemetry: Telemetry
  readonly single: SingleConnection | null
}

/** The transaction or reservation that a query runs in. */
export interface ConnectionHolder {
  readonly node: Node | null

  readonly isDone: boolean
  readonly isLost: boolean
  /** Whether the pool's next user meets what is left on the connection. */
  readonly sharesSession: boolean
  readonly stopped: Failure | null
  readonly transaction: HeldTransaction
  settingsFor(scope: Scope): Settings | null
  onQueryEnded(effects: Effects | null, written: Footprint | null, scope: Scope): void
  onQueryLeft(leased: LeasedQuery, error?: unknown): void
  /** Nothing else is sent on the connection until then. */
  hold(until: Promise<unknown>): void
}

/** One query on a leased connection. It is never routed and never retried. */
export class LeasedQuery implements QueryObserver {
  /** Called once, when the caller has its outcome. */
  onAnswered: () => void = ignore
  isAnswered = false
  hasSucceeded = false
  /** What it sets is undone before anybody else has the connection. */
  isUndone = false
  /** It was sent to the primary on purpose, so routing may not see what it writes. */
  isTargeted = false
  readonly statement: Statement
  private surroundings = BARE
  private settings: Settings | null = null
  private connection: Connection | null = null
  private readonly observation: Observation | null
  private hasLeft = false
  private startedAt = 0
  private left: Promise<void> | null = null
  private onOver: (() => void) | null = null
  private onLeft: () => void = ignore
  private stopWatching: () => void = ignore

  constructor(
    private readonly parts: LeasedQueryParts,
    private readonly holder: ConnectionHolder,
    private readonly query: Query,
    private readonly scope: Scope,
    private readonly reason: ReadReason,
  ) {
    this.statement = parts.statements.of(query)
    this.observation = observe(parts.telemetry, this.statement.outline.command, scope)
    query.observer = this
  }

  get sent(): boolean {
    return this.query.sent
  }

  /** Resolves when the connection is done with it, which can be after its caller has had an error. */
  whenLeft(): Promise<void> {
    this.left ??= this.hasLeft ? Promise.resolve() : new Promise((resolve) => (this.onLeft = resolve))
    return this.left
  }

  /** Calls back once it has left and its caller has the outcome. Unlike `whenLeft`, it must be called as the query starts. */
  whenOver(callback: () => void): void {
    this.onOver = callback
  }

  markLeft(): void {
    const undo = this.hasLeft || this.holder.isLost ? null : this.surroundings.undo?.()
    // If it fails, the transaction has failed, and its rollback undoes the same.
    if (undo) this.holder.hold((this.connection as Connection).run(undo).catch(ignore))
    this.hasLeft = true
    this.onLeft()
  }

  watchBudget(): void {
    const { budget } = this.scope
    if (!budget || isSpent(budget)) return
    this.stopWatching = watchBudget(budget, () => this.interrupt((state) => spentError(budget, state)))
  }

  start(connection: Connection): void {
    const { holder } = this
    const { budget } = this.scope
    if (this.isAnswered) return
    // A ROLLBACK gets through, or a wrapper that ran out of time would release the connection inside its transaction.
    const isRefused = budget !== null && isSpent(budget) && !this.isRollback
    if (this.query.stopped) this.abandon(cancelled())
    else if (holder.stopped) this.abandon(holder.stopped.error)
    else if (isRefused) this.abandon(spentError(budget, 'before this query was sent'))
    if (this.isAnswered) return

    try {
      const onlyReads = this.parts.router.cached(this.statement)?.mayWrite === false
      this.settings = holder.settingsFor(this.scope)
      this.surroundings = holder.transaction.surround(this.statement, this.settings, onlyReads)
    } catch (error) {
      this.abandon(error)
      return
    }

    this.connection = connection
    if (this.surroundings.undo) holder.hold(this.whenLeft())
    if (holder.node) this.observation?.onSent(holder.node)
    this.startedAt = this.parts.footprints.beforeWrite(this.query)
    this.query.send(connection, budget !== null, this.surroundings.prelude)
  }

  onResult(value: unknown): void {
    this.conclude(true, value)
    this.holder.onQueryLeft(this)
    this.query.resolve(value)
    this.answer(null)
    this.tellOver()
  }

  onError(error: unknown): void {
    this.conclude(false)
    this.query.reject(error)
    this.answer({ error })
    this.holder.onQueryLeft(this, this.query.isCallersError(error) ? undefined : error)
    this.tellOverSoon()
  }

  onCancel(error: Error): void {
    this.abandon(error)
  }

  /** Rejects now, and has the server stop the statement. */
  interrupt(errorFor: (state: string) => unknown): void {
    if (this.isAnswered) return
    if (!this.sent) {
      this.abandon(errorFor('before this query was sent'))
      return
    }
    // Its end is awaited too, or a COMMIT sent meanwhile would turn into a ROLLBACK that the driver may not notice.
    this.holder.hold(Promise.all([this.query.interrupt(), this.whenLeft()]))
    const error = errorFor(`while ${this.holder.node?.name} ran this query`)
    this.query.reject(error)
    this.answer({ error, isAborted: true })
  }

  /** Rejects now, and expects nothing more from the driver. */
  abandon(error: unknown): void {
    if (this.sent) this.conclude(false)
    this.query.abandon()
    this.holder.onQueryLeft(this)
    this.query.reject(error)
    this.answer({ error })
    this.tellOverSoon()
  }

  private tellOver(): void {
    const { onOver } = this
    this.onOver = null
    onOver?.()
  }

  /** After a failure, which its holder may still be dealing with, or which came before anybody could listen. */
  private tellOverSoon(): void {
    queueMicrotask(() => this.tellOver())
  }

  private get isRollback(): boolean {
    return this.statement.outline.command === 'ROLLBACK'
  }

  private conclude(succeeded: boolean, result?: unknown): void {
    const { parts, statement } = this
    const verdict = parts.router.cached(statement)
    const tookEffect =
      parts.cluster.isMonitored && (succeeded || !statement.outline.isSingle || statement.outline.effects?.transaction)
    const effects = tookEffect && !this.isUndone ? effectsOf(statement.outline.effects, verdict, this.query) : null
    const outcome = { failed: !succeeded, rowCount: this.query.rowCountOf(result), startedAt: this.startedAt, result }
    const isCommit =
      succeeded &&
      statement.outline.isSingle &&
      COMMITS.has(statement.outline.command) &&
      effects?.changesCatalog === false
    let written: Footprint | null = null
    // The holder knows what a COMMIT commits.
    if (this.isTargeted) written = EVERYTHING
    else if (isCommit || this.isUndone) written = NOTHING
    else if (verdict?.mayWrite !== false) written = parts.footprints.ofWrite(statement, this.query, outcome)
    if (written && this.holder.sharesSession && !this.isUndone)
      parts.single?.note(statement, this.query, succeeded, null, this.holder)
    this.holder.transaction.onEnded(statement, this.settings, this.surroundings, succeeded)
    this.holder.onQueryEnded(effects, written, this.scope)
    if (statement.outline.kind !== 'read' || this.isUndone) return
    if (this.holder.node?.serverType !== 'primary') parts.telemetry.reads.countOnReplica()
    else
      parts.telemetry.countPrimaryRead(
        this.reason,
        statement,
        CAUSES[this.reason] ?? verdict?.explanation ?? this.reason,
      )
  }

  private answer(failure: Failure | null): void {
    if (this.isAnswered) return
    this.isAnswered = true
    this.hasSucceeded = failure === null
    this.stopWatching()
    this.observation?.report(this.reason, false, failure)
    this.onAnswered()
  }
}
